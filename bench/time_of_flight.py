"""Time-of-flight projection, forward and back, beside libparallelproj on the same two threads."""

import argparse
import ctypes
import os
import statistics
import time
from pathlib import Path

import numpy as np

import emitomo
from emitomo._pet.layout import line_ends, lors_of
from emitomo._pet.scanner import live_crystals
from emitomo._pet.time_of_flight import MM_PER_PS

# For each scanner: its span, mash and grid, and the views that are timed.
SETTINGS = {
    "mCT": (11, 2, emitomo.Grid.centred((200, 200, 109), (4.07, 4.07, 2.027)), 4),
    "Vision 600": (19, 1, emitomo.Grid.centred((220, 220, 159), (3.3, 3.3, 1.645)), 3),
}
EVENTS, BODY_MM = 2_000_000, (170, 120)


class Peer:
    def __init__(self, library: Path, grid: emitomo.Grid, timing: emitomo.TimeOfFlight) -> None:
        self.library, voxel = ctypes.CDLL(str(library)), np.array(grid.voxel_mm, "f4")
        self.grid = [(voxel * (1 - np.array(grid.shape)) / 2).astype("f4"), voxel]
        self.shape, self.bins = np.array(grid.shape, "i4"), ctypes.c_short(timing.bins)
        sigma = np.array([MM_PER_PS * timing.fwhm_ps / 2.35482], "f4")
        width, sigmas = ctypes.c_float(MM_PER_PS * timing.bin_ps), ctypes.c_float(3)
        self.timing = [width, sigma, np.zeros(1, "f4"), sigmas]

    def call(self, name: str, ends, image, data, *times) -> None:
        lines = [ctypes.c_size_t(ends.shape[1]), self.shape, *self.timing, *times, self.bins]
        arguments = [*ends, image, *self.grid, data, *lines, 0, 0, 0, 64]
        pointed = [ctypes.c_void_p(a.ctypes.data) if hasattr(a, "ctypes") else a for a in arguments]
        getattr(self.library, f"joseph3d_tof_{name}")(*pointed)


def peers_ends(layout: emitomo.SinogramLayout, views):
    """[end, view, bin, plane, xyz]. The planes run fastest, which suits the peer's cache best."""
    x, y, z = line_ends(lors_of(layout))
    places = x[:, views, :, None], y[:, views, :, None], z[:, None, None]
    return np.stack(np.broadcast_arrays(*places), -1).astype("f4")


def body_events(scanner: emitomo.RingScanner, count: int) -> emitomo.Events:
    """From an elliptical trunk that fills the scanner, in no order."""
    random, around = np.random.default_rng(0), scanner.crystals_per_ring
    place, angle = random.uniform(0, 2 * np.pi, (2, 2 * count))
    x, y = np.sqrt(random.random(2 * count)) * [np.cos(place), np.sin(place)] * np.c_[[*BODY_MM]]
    normal = np.arccos((x * np.cos(angle) + y * np.sin(angle)) / scanner.radius_mm)
    turns = (angle + [-normal, normal] + np.pi / 2) / (2 * np.pi) - scanner.view_offset_deg / 360
    rings = random.integers(scanner.rings, size=(2, 2 * count))
    a, b = np.rint(turns * around).astype(int) % around + around * rings
    tof_ps = (y * np.cos(angle) - x * np.sin(angle)) / MM_PER_PS
    tof_ps += random.normal(0, scanner.time_of_flight.fwhm_ps / 2.35482, len(a))
    recorded = np.abs(rings[0] - rings[1]) <= scanner.max_ring_difference
    recorded &= live_crystals(scanner)[[a, b]].all(axis=0)
    return emitomo.Events(a, b, tof_ps=tof_ps, time_s=np.linspace(0, 600, len(a)))[recorded][:count]


def seconds(job) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def race(name, projector, views, peer: Peer | None, ends, times, reordered, rounds: int) -> None:
    image = np.random.default_rng(0).random(projector.grid.shape, np.float32)
    data, back = projector.forward(image, views=views), np.zeros_like(image)
    theirs, kind = np.zeros(data.size, "f4"), "lm" if times else "sino"
    jobs = [
        lambda: projector.forward(image, views=views, out=data),
        lambda: projector.adjoint(data, views=views, out=back),
    ]
    if peer:
        jobs += [
            lambda: peer.call(f"{kind}_fwd", ends, image, theirs, *times),
            lambda: peer.call(f"{kind}_back", ends, back, theirs, *times),
        ]
    runs = np.array([[seconds(job) for job in jobs] for _ in range(rounds)])
    cells = [f"{each:.3f}" for each in np.median(runs, axis=0)]
    if peer:
        gain = statistics.median(runs[:, 2:].sum(axis=1) / runs[:, :2].sum(axis=1))
        miss = np.sqrt(np.mean((reordered(data).ravel() - theirs) ** 2)) / theirs.max()
        cells += [f"{gain:.1f}", f"{miss:.2%}"]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    library = os.environ.get("PARALLELPROJ_LIBRARY")
    parser.add_argument("--library", type=Path, default=library, help="libparallelproj.so")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "2"
    print("| Job | Forward (s) | Back | The peer's forward | Back | Gain | RMS difference |")
    print("|---" * 7 + "|")
    for name, (span, mash, grid, count) in SETTINGS.items():
        scanner = emitomo.RingScanner.named(name)
        timing, setting = scanner.time_of_flight, {"support": np.ones(grid.shape), "threads": 2}
        grid = emitomo.Grid.centred(grid.shape, (*grid.voxel_mm[:2], scanner.ring_pitch_mm / 2))
        peer = options.library and Peer(options.library, grid, timing)
        if peer:
            peer.library.omp_set_num_threads(2)
        layout = emitomo.SinogramLayout(scanner, span=span, mash=mash, time_of_flight=timing)
        views = (np.arange(count) * 0.382 % 1 * layout.shape[0] + 5).astype(int)
        race(
            f"{name}, {count} views of span {span}",
            emitomo.SinogramProjector(layout, grid, **setting),
            views,
            peer,
            peers_ends(layout, views).reshape(2, -1, 3),
            (),
            lambda data: data.transpose(0, 3, 2, 1),
            options.rounds,
        )
        scan = emitomo.ListModeScan(body_events(scanner, EVENTS), scanner, blur=False)
        projector, (pairs, _, times) = scan.projector(grid, **setting), scan._loaded
        ends = np.ascontiguousarray(scanner.positions_mm[pairs.reshape(-1, 2).T], "f4")
        shuffled = np.random.default_rng(0).permutation(times.size)
        for order, which in (("in no order", shuffled), ("sorted as ours", np.arange(times.size))):
            race(
                f"{name}, {int(scan.counts.sum()):,} events, the peer's {order}",
                projector,
                None,
                peer,
                np.ascontiguousarray(ends[:, which]),
                (times.ravel()[which],),
                lambda data, which=which: data.T.ravel()[which],
                options.rounds,
            )


if __name__ == "__main__":
    main()
