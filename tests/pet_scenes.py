"""Small PET scanners, and the lines of their sinograms worked out the slow way."""

import itertools

import numpy as np
from scipy.ndimage import map_coordinates

import emitomo
from emitomo import Grid, RingScanner, simulate

SCANNER = RingScanner(
    rings=6, crystals_per_ring=96, radius_mm=110, ring_pitch_mm=7, view_offset_deg=11, bins=57
)
GRID = Grid.centred((40, 42, 11), (3.4, 3.3, 3.5))
BODY = simulate.Cylinder(radius_mm=50, length_mm=60, centre_mm=(6, -4, 0), mu_per_cm=0.096)
SPOTS = simulate.Phantom(
    [
        BODY,
        simulate.Sphere(radius_mm=9, centre_mm=(30, 8, -7), value=5, mu_per_cm=0.096),
        simulate.Sphere(radius_mm=7, centre_mm=(-12, -28, 9), value=10, mu_per_cm=0.096),
        simulate.Sphere(radius_mm=12, centre_mm=(-10, 18, 0), value=0),
    ]
)
EFFICIENCIES = np.random.default_rng(5).uniform(0.6, 1, len(SCANNER))


def joseph(volume, start, end):
    """The integral between two points given as indices, in units of the distance between them."""
    direction = np.subtract(end, start)
    along = np.abs(direction[:2]).argmax()
    times = (np.arange(volume.shape[along]) - start[along]) / direction[along]
    points = start + times[(times >= 0) & (times <= 1), None] * direction
    return map_coordinates(volume, points.T, order=1, mode="grid-constant").sum() / abs(
        direction[along]
    )


def line_integral(volume, grid, a, b):
    """Between two points of a scanner whose axes are LPI."""
    start, end = (np.linalg.solve(grid.affine, [*-point, 1])[:3] for point in (a, b))
    return joseph(volume, start, end) * np.linalg.norm(b - a)


def crystal_pairs(layout):
    """For each bin, as (view, plane, bin), its pairs of crystals. This is the order of STIR."""
    scanner, pairs, plane = layout.scanner, {}, 0
    around = scanner.crystals_per_ring
    for low, high in layout.segments:
        rings = [
            (a, b) for a, b in np.ndindex(scanner.rings, scanner.rings) if low <= b - a <= high
        ]
        sums = sorted({a + b for a, b in rings})
        for (a, b), view, place in itertools.product(rings, range(around // 2), range(layout.bins)):
            step = place - layout.bins // 2
            first, second = view + (step >> 1), view - ((step + 1) >> 1) + around // 2
            key = view // layout.mash, plane + sums.index(a + b), place
            pairs.setdefault(key, []).append(
                (a * around + first % around, b * around + second % around)
            )
        plane += len(sums)
    return pairs


def flatness(image, bq_per_ml):
    """In BODY: its core, four quarters of a ring, and its two ends, over the truth."""
    x, y, z = np.broadcast_arrays(*image.grid.coordinates())
    x, y = x - 6, y + 4
    inside, core = np.hypot(x, y) < 40, np.hypot(x, y) < 20
    quarters = (inside & ~core & (a * x > 0) & (b * y > 0) for a in (1, -1) for b in (1, -1))
    regions = core, *quarters, inside & (z > 6), inside & (z < -6)
    return (
        np.array([image.data[region & (np.abs(z) < 15)].mean() for region in regions]) / bq_per_ml
    )


def pet_jobs():
    """A method, a scan and options, for each way through the parallel code."""
    terms = {"seconds": 5, "efficiencies": EFFICIENCIES, "window_ns": 4000}
    events = simulate.pet_events(SPOTS.scaled(200), SCANNER, **terms).replace(resolution_mm=4)
    sinograms, table = events.sinograms(), emitomo.CrystalScanner(SCANNER.positions_mm)
    jobs = {
        "sinograms": (emitomo.osem, sinograms, {"metz_mm": 6, "iterations": 1}),
        "events": (emitomo.ems, events, {"iterations": 2}),
        "crystals": (emitomo.mlem, events.replace(scanner=table), {"iterations": 1}),
        "views": (emitomo.mlem, events, {"decomposition": "views", "iterations": 2}),
        "3drp": (emitomo.fbp3d, sinograms, {}),
    }
    for name in ("sinograms", "events", "crystals"):
        jobs[name][2]["decomposition"] = "slabs"
    return {name: (*job[:2], job[2] | {"grid": GRID}) for name, job in jobs.items()}


def share_jobs():
    """Scans with more bins or events than the image has voxels, and every kind of term."""
    terms = {"seconds": 5, "efficiencies": EFFICIENCIES, "window_ns": 4000}
    events = simulate.pet_events(SPOTS.scaled(1000), SCANNER, **terms).replace(dead_time_s=1e-6)
    options = {"grid": Grid.centred((20, 21, 11), (6.8, 6.6, 3.5)), "iterations": 2}
    return {
        "sinograms": (emitomo.osem, events.sinograms(), options),
        "events": (emitomo.osem, events, options),
        "sinograms with a prior": (emitomo.reconstruct, events.sinograms(), options),
        "events with a prior": (emitomo.reconstruct, events, options),
    }
