"""Clinical sizes: scatter for an mMR frame beside its reconstruction, and mCT list mode."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import emitomo
import harness
from emitomo import simulate
from emitomo._pet.crystal_pairs import pair_products
from emitomo._pet.scanner import live_crystals
from time_of_flight import body_events

EVENTS, PROMPTS = 10_000_000, 100_000_000
TRUNK = simulate.Phantom([simulate.Cylinder(radius_mm=150, length_mm=400, mu_per_cm=0.096)])
BODY_GRID = emitomo.Grid.centred((128, 128, 100), 3.1)
# As the scanners' own programs have them.
GRIDS = {
    "mMR": ((172, 172, 127), (4.173, 4.173, 2.03125)),
    "mCT": ((200, 200, 109), (4.07, 4.07, 2.027)),
}


def write_inputs(folder: Path) -> None:
    mu, random = TRUNK.attenuation(BODY_GRID), np.random.default_rng(0)
    layout = emitomo.SinogramLayout(emitomo.RingScanner.named("mMR"), span=11)
    scan = emitomo.PetScan(np.zeros(layout.shape, "f4"), layout, mu=mu)
    activity = TRUNK.image(BODY_GRID)
    scatter = emitomo.single_scatter(scan, activity=activity, fit_tails=False)
    mean = scan.replace(scatter=scatter).expected_counts(activity.resampled(scan.default_grid()))
    randoms = pair_products(layout, live_crystals(layout.scanner), np.arange(len(mean)))
    mean, randoms = (each * np.float32(PROMPTS / 2 / each.sum()) for each in (mean, randoms))
    scan.replace(counts=random.poisson(mean + randoms), delayeds=random.poisson(randoms)).save(
        folder / "mMR.hs"
    )

    scanner = emitomo.RingScanner.named("mCT")
    events = body_events(scanner, EVENTS)
    emitomo.ListModeScan(
        events, scanner, mu=mu, window_kev=(435, 650), energy_resolution=0.12
    ).save(folder / "mCT.npy")


def job(path: Path) -> None:
    scan, grid = emitomo.read_pet(path), emitomo.Grid.centred(*GRIDS[path.stem], axes="LPI")
    warnings.filterwarnings("ignore", "the lines beside")  # the events have no scatter
    began = time.perf_counter()
    scan = scan.replace(scatter=emitomo.single_scatter(scan, threads=2))
    between = time.perf_counter()
    emitomo.osem(scan, grid=grid, iterations=3, subsets=8, threads=2)
    print(f"{between - began:.1f} | {time.perf_counter() - between:.1f}")


def main(scratch: Path) -> None:
    """A process starts with its parent's peak of memory, so the inputs are made in one too."""
    harness.run([sys.executable, __file__, "write_inputs", scratch])
    print("| Scanner | Scatter (s) | OSEM 3 x 8 (s) | Peak memory (MB) |\n" + "|---" * 4 + "|")
    for path in (scratch / "mMR.hs", scratch / "mCT.npy"):
        seconds, megabytes = harness.run([sys.executable, __file__, "job", path])
        print(f"| {path.stem} | {seconds.strip()} | {megabytes:.0f} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        globals()[sys.argv[1]](Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(Path(folder))
