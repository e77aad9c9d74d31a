"""Whole processes: how long the help takes, and what ten times the usual size costs."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import emitomo
import harness
import pet_jobs
from emitomo import simulate


def whole(*arguments: object) -> harness.Result:
    began = time.perf_counter()
    _, megabytes = harness.run([*harness.EMITOMO, *arguments])
    return harness.Result(time.perf_counter() - began, megabytes)


def two_orbits(folder: Path, side: int, views: int) -> list[object]:
    """The same field of view, with `side` voxels and pixels along each axis."""
    geometry = simulate.two_orbit_geometry().replace(
        orbits=[emitomo.Orbit.circular(views, radius_mm=85, tilt_deg=tilt) for tilt in (0, 45)],
        detector=emitomo.Detector(shape=side, pixel_mm=204.8 / side),
        heads=None,
    )
    counts = np.random.default_rng(0).poisson(5, geometry.shape)
    emitomo.SpectScan(counts, geometry).save(folder := folder / f"{side}-{views}")
    files = folder / "orbit-1.hs", folder / "orbit-2.hs", "--geometry", folder / "scanner.toml"
    return [*files, "--no-blur", "--shape", side, "--voxel-size", 64 / side]


def events(folder: Path, count: int) -> list[object]:
    scan = emitomo.ListModeScan(pet_jobs.random_events(count), pet_jobs.SCANNER)
    scan.save(path := folder / f"{count}.npy")
    return [path, "--shape", *pet_jobs.GRID.shape, "--voxel-size", *pet_jobs.GRID.voxel_mm]


def write_scans(folder: Path) -> dict[str, list[object]]:
    return {
        "Two orbits": two_orbits(folder, 128, 120),
        "Ten times the voxels": two_orbits(folder, 276, 120),
        "Ten times the views": two_orbits(folder, 128, 1200),
        "2 million events": events(folder, 2 * 10**6),
        "Ten times the events": events(folder, 2 * 10**7),
    }


def main(folder: Path) -> None:
    options = harness.parse_options(__doc__)
    with ProcessPoolExecutor(1) as pool:  # a job's peak memory starts from its parent's
        scans = pool.submit(write_scans, folder).result()
    jobs = {
        n: partial(whole, "recon", *each, "-o", folder / "out.nii") for n, each in scans.items()
    }
    results = harness.interleaved(jobs, {"--help": partial(whole, "--help")}, options.rounds)
    print("| Process | Seconds | Peak memory (MB) |\n|---|---|---|")
    for name, runs in results.items():
        print(f"| {name} | {harness.median(runs):.2f} | {max(r.megabytes for r in runs):.0f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
