"""One PET job, by its name. It prints the seconds that it took."""

import sys
import time
from dataclasses import replace

import numpy as np

import emitomo

SCANNER = replace(emitomo.RingScanner.named("ECAT 953B"), view_offset_deg=0)
GRID = emitomo.Grid.centred((128, 128, 31), (2.09, 2.09, 3.375))
EVERYWHERE = np.ones(GRID.shape, bool)


def random_events(count: int, reach: int = 42) -> emitomo.Events:
    """Drawn evenly from the span-1 sinograms, in no order. By default all meet the grid."""
    random, around = np.random.default_rng(0), SCANNER.crystals_per_ring
    first, steps = random.integers(around, size=count), random.integers(-reach, reach + 1, count)
    places = np.array([first, (first + around // 2 + steps) % around])
    crystals = places + around * random.integers(SCANNER.rings, size=(2, count))
    return emitomo.Events(*crystals, time_s=np.linspace(0, 600, count))


def forward_and_back(projector) -> float:
    image = np.random.default_rng(0).random(GRID.shape, np.float32)
    data, back = projector.forward(image), np.empty_like(image)
    began = time.perf_counter()
    projector.adjoint(projector.forward(image, out=data), out=back)
    return time.perf_counter() - began


def sinograms() -> float:
    layout = emitomo.SinogramLayout(SCANNER)
    return forward_and_back(emitomo.SinogramProjector(layout, GRID, support=EVERYWHERE))


def events() -> float:
    scan = emitomo.ListModeScan(random_events(2_000_000), SCANNER, blur=False)
    return forward_and_back(scan.projector(GRID, support=EVERYWHERE))


def write(path: str, count: str) -> float:
    began = time.perf_counter()
    emitomo.ListModeScan(random_events(int(count)), SCANNER).save(path)
    return time.perf_counter() - began


def histogram(path: str) -> float:
    scan, began = emitomo.read_pet(path), time.perf_counter()
    scan.sinograms()
    return time.perf_counter() - began


if __name__ == "__main__":
    print(globals()[sys.argv[1]](*sys.argv[2:]))
