"""The RMS error of `reconstruct` with no options, over that of OSEM at its best, in 70 studies."""

import argparse
import itertools
import os
from pathlib import Path

import numpy as np
from scipy import ndimage

import emitomo
from emitomo import Detector, Grid, Image, Orbit, SpectGeometry

Scan = emitomo.SpectScan | emitomo.PetScan
SYSTEMS = ("pinhole", "parallel", "fine-parallel", "pet", "pet-background")
PHANTOMS = ("body", "hot", "rods", "smooth", "brain")
_ITERATIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_FWHM_VOXELS = (0, 0.7, 1, 1.15, 1.3, 1.6, 2, 2.5, 3, 4, 5, 6.5, 8)


def rms_error(image: Image, truth: Image) -> float:
    return float(np.linalg.norm(image.data - truth.data) / np.linalg.norm(truth.data))


def best_osem(scan: Scan, truth: Image) -> tuple[float, int, float]:
    """The least error of OSEM and a Gaussian, with its iterations and its FWHM in voxels.

    The search ends when the error has risen twice.
    """
    model, sides, found = scan.model(truth.grid), np.array(truth.grid.voxel_mm), []
    x, subsets = model.uniform_image(), model.subsets(6)
    for number in range(1, _ITERATIONS[-1] + 1):
        for views in subsets:
            x *= model.em_factor(x, views)
        if number in _ITERATIONS:
            image = model.image(x)
            smoothed = ((image.smoothed(w * sides) if w else image, w) for w in _FWHM_VOXELS)
            found.append(min((rms_error(each, truth), number, w) for each, w in smoothed))
            if min(found) not in found[-2:]:
                break
    return min(found)


def empty_scan(system: str) -> tuple[Scan, Grid]:
    if system.startswith("pet"):
        ring = {"crystals_per_ring": 160, "radius_mm": 180, "ring_pitch_mm": 7, "bins": 71}
        layout = emitomo.SinogramLayout(emitomo.RingScanner(rings=8, **ring), span=3)
        return emitomo.PetScan(np.zeros(layout.shape), layout), Grid.centred((64, 64, 15), 3.5)
    if system == "pinhole":
        orbits = [Orbit.circular(40, radius_mm=55, tilt_deg=tilt) for tilt in (0, 40)]
        holes = emitomo.PinholeCollimator(focal_length_mm=70, diameter_mm=1)
        detector = Detector(shape=48, pixel_mm=1.7, intrinsic_fwhm_mm=1)
        grid = Grid.centred(40, 1.1)
    else:
        coarse, fine = (28, 56, 5, 0.02, 1.5), (40, 104, 2.5, 0.015, 1)
        rows, columns, mm, slope, intercept = coarse if system == "parallel" else fine
        orbits = [Orbit.circular(60, radius_mm=200)]
        holes = emitomo.ParallelHoleCollimator(blur_slope=slope, blur_intercept_mm=intercept)
        detector = Detector(shape=(rows, columns), pixel_mm=mm)
        grid = Grid.centred((columns, columns, rows), mm)
    geometry = SpectGeometry(orbits, holes, detector)
    return emitomo.SpectScan(np.zeros(geometry.shape), geometry), grid


def activity(phantom: str, shape: tuple[int, ...], data: Path | None) -> np.ndarray:
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)
    body = 1.0 * (np.hypot(x / 0.8, (y - 0.05) / 0.62) < 1) * (np.abs(z) < 0.8)
    random = np.random.default_rng(1)

    def ball(a: float, b: float, c: float, radius: float) -> np.ndarray:
        return np.hypot(np.hypot(x - a, y - b), (z - c) * shape[2] / shape[0]) < radius

    if phantom == "body":
        spots = 4 * ball(0.3, 0.1, 0.2, 0.16) + 7 * ball(-0.35, -0.2, -0.3, 0.08)
        return (body + spots + 3 * ball(0, 0.35, -0.1, 0.11)) * ~ball(-0.25, 0.25, 0.2, 0.18)
    if phantom == "hot":
        spots = random.uniform([1, -0.45, -0.45, -0.45, 0.05], [5, 0.45, 0.45, 0.45, 0.14], (9, 5))
        return 0.05 * body + sum(value * ball(*place) for value, *place in spots)
    if phantom == "rods":
        places = itertools.product(np.arange(-0.5, 0.6, 0.25), np.arange(-0.45, 0.5, 0.3))
        return sum(np.hypot(x - a, y - b) < 0.058 + 0.03 * a for a, b in places) * (np.abs(z) < 0.6)
    if phantom == "smooth":
        lumps = ndimage.gaussian_filter(random.normal(size=shape), shape[0] / 18)
        return np.exp(0.6 * lumps / lumps.std()) * ndimage.gaussian_filter(body, 3)
    flow = emitomo.read_image(min(data.glob("brain-maps/*cbf*"))).data
    flow = np.pad(np.nan_to_num(flow).clip(0), ((12, 12), (4, 4), (0, 0)))
    return ndimage.zoom(flow, np.divide(shape, flow.shape), order=1)


def studies(system: str, phantom: str, data: Path | None):
    """Each total count, its scan and its truth. They are simulated on a grid twice as fine."""
    scan, grid = empty_scan(system)
    fine = Grid.centred(np.multiply(grid.shape, 2), np.divide(grid.voxel_mm, 2))
    values = activity(phantom, fine.shape, data)
    mean = scan.model(fine).mean(values)
    coarse = values.reshape([n for side in grid.shape for n in (side, 2)]).mean(axis=(1, 3, 5))
    for total in (1e6, 3e7) if system == "fine-parallel" else (3e5, 3e6, 3e7):
        scale = total / mean.sum()
        background = np.full(mean.shape, total / mean.size * (system == "pet-background"))
        counts = np.random.default_rng(0).poisson(scale * mean + background)
        yield total, scan.replace(counts=counts, background=background), Image(scale * coarse, grid)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS)
    parser.add_argument("--phantoms", nargs="+", choices=PHANTOMS, default=PHANTOMS)
    parser.add_argument("--data", type=Path, default=os.environ.get("EMITOMO_TEST_DATA"))
    options, ratios = parser.parse_args(), []
    if "brain" in options.phantoms and options.data is None:
        parser.error("the brain needs --data")
    print("| System | Phantom | Counts | reconstruct | OSEM | Iterations | FWHM (voxels) | Ratio |")
    print("|---" * 8 + "|")
    for system, phantom in itertools.product(options.systems, options.phantoms):
        for total, scan, truth in studies(system, phantom, options.data):
            ours = rms_error(emitomo.reconstruct(scan, grid=truth.grid), truth)
            best, iterations, width = best_osem(scan, truth)
            ratios.append(ours / best)
            cells = f"{total:.0e} | {ours:.3f} | {best:.3f} | {iterations} | {width}"
            print(f"| {system} | {phantom} | {cells} | {ratios[-1]:.2f} |", flush=True)
    above = f"above 1 in {sum(r > 1 for r in ratios)} of {len(ratios)}"
    print(f"\nmean {np.mean(ratios):.2f}; worst {max(ratios):.2f}; {above}")


if __name__ == "__main__":
    main()
