"""Cycles for each voxel and view, or each step of a ray, on one core at its nominal clock."""

import re
import statistics
import timeit
from pathlib import Path

import numpy as np

import emitomo
import pet_jobs

GRID, SAMPLE = emitomo.Grid.centred(128, 0.5), 4000


def mean_steps(starts, ends, grid: emitomo.Grid) -> float:
    """The planes of the grid that a line passes within, along its main axis."""
    sides = np.array(grid.shape)
    a, b = (each / grid.voxel_mm + (sides - 1) / 2 for each in np.broadcast_arrays(starts, ends))
    main = np.abs(b - a).argmax(axis=1)[:, None]
    first, span = (np.take_along_axis(each, main, 1) for each in (a, b - a))
    points = a[:, None] + ((np.arange(sides.max()) - first) / span)[..., None] * (b - a)[:, None]
    return ((points > -1) & (points < sides)).all(axis=2).sum(axis=1).mean()


def spect_jobs():
    geometry = emitomo.simulate.two_orbit_geometry()
    upright = np.arange(0, 120, 8)
    for name, sheets in (("Sheets", True), ("Voxels", False)):
        projector = emitomo.SpectProjector(geometry, GRID, blur=False, sheets=sheets, threads=1)
        yield f"{name}, upright", projector, upright, 15 * projector.support.sum()
        yield f"{name}, tilted", projector, 120 + upright, 15 * projector.support.sum()
    orbit, detector, random = geometry.orbits[0], geometry.detectors[0], np.random.default_rng(0)
    views = random.choice(upright, SAMPLE)
    across, up = (
        random.uniform(-0.5, 0.5, (2, SAMPLE, 1)) * detector.shape[0] * detector.pixel_mm[0]
    )
    ways = geometry.collimators[0].focal_length_mm * orbit.outward[views]
    ways += across * orbit.column_directions[views] + up * orbit.row_directions[views]
    steps = mean_steps(orbit.positions_mm[views], orbit.positions_mm[views] - ways, GRID)
    rays = emitomo.SpectProjector(geometry, GRID, blur=False, rays=1, threads=1)
    yield "Rays", rays, upright, 15 * np.prod(detector.shape) * steps


def pet_steps(events: emitomo.Events) -> float:
    ends = pet_jobs.SCANNER.positions_mm[[events.crystal_a[:SAMPLE], events.crystal_b[:SAMPLE]]]
    return mean_steps(*ends, pet_jobs.GRID)


def pet():
    options = {"support": pet_jobs.EVERYWHERE, "threads": 1}
    layout = emitomo.SinogramLayout(pet_jobs.SCANNER)
    steps = pet_steps(pet_jobs.random_events(SAMPLE, layout.bins // 2)) * np.prod(layout.shape)
    yield "Sinograms", emitomo.SinogramProjector(layout, pet_jobs.GRID, **options), None, steps
    events = pet_jobs.random_events(500_000)
    scan = emitomo.ListModeScan(events, pet_jobs.SCANNER, blur=False)
    yield "Events", scan.projector(pet_jobs.GRID, **options), None, pet_steps(events) * len(events)


def seconds(projector, views) -> list[float]:
    image = np.ones(projector.grid.shape, np.float32)
    data, back = projector.forward(image, views=views), np.empty_like(image)
    jobs = (
        lambda: projector.forward(image, views=views, out=data),
        lambda: projector.adjoint(data, views=views, out=back),
    )
    return [statistics.median(timeit.repeat(job, number=1, repeat=5)) for job in jobs]


if __name__ == "__main__":
    hertz = 1e6 * float(re.search(r"cpu MHz\s*: (.*)", Path("/proc/cpuinfo").read_text())[1])
    print(f"{emitomo.active_kernel()} at {hertz / 1e9:.1f} GHz\n")
    print("| Kernel | Forward | Back |\n|---|---|---|")
    for name, projector, views, work in (*spect_jobs(), *pet()):
        forward, back = (hertz * each / work for each in seconds(projector, views))
        print(f"| {name} | {forward:.2f} | {back:.2f} |")
