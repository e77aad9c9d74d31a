"""A cost model of two-orbit OSEM by blocks: its check on emulated nodes, and a projection."""

import itertools
import math
import statistics
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import emitomo
import harness
from emitomo._cluster.balance import divide
from emitomo._cluster.route import Route
from emitomo._core.projector import engine_of

SUBSETS = 8
BYTES_PER_SECOND, LATENCY_SECONDS, CORES = 10e9, 2e-6, 8


@dataclass(frozen=True)
class Job:
    """Seconds are on one core, for two iterations."""

    projector: emitomo.SpectProjector
    fixed: float = 0.0  # what each rank does whatever its share
    divided: float = 0.0
    collectives: int = 0
    iterations: int = 2

    @property
    def growth(self) -> float:
        """The sensitivities are one pass, and each iteration two."""
        return (1 + 2 * self.iterations) / 5

    def bounds(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return divide(engine_of(self.projector).patches.blocks.costs, np.full(nodes, 1 / nodes))

    def largest_share(self, nodes: int) -> float:
        costs = self.bounds(nodes)[1]
        return costs.max() / costs.sum()

    def compute(self, nodes: int, threads: int = 1) -> float:
        return self.fixed + self.growth * self.divided * self.largest_share(nodes) / threads

    def bytes_received(self, nodes: int) -> float:
        """By the node that gets most: others' patches of its views, its own back, and the image."""
        kernel, bounds = engine_of(self.projector).patches, self.bounds(nodes)[0]
        planes = np.diff(kernel.blocks.bounds[bounds])
        floats = self.projector.grid.size * (1 - planes / planes.sum())
        for views in self.projector.subsets(SUBSETS):
            for rank in range(nodes):
                route = Route(kernel.patch_sizes(views), views, bounds, rank)
                held, own = (e.sum() - e[rank] for e in (route.held_counts, route.own_counts))
                floats[rank] += self.iterations * (held + own) + own
        return 4 * floats.max()

    def seconds(self, nodes: int) -> float:
        """A collective is taken to wait for a message from every other node in turn."""
        latency = self.growth * self.collectives * (nodes - 1) * LATENCY_SECONDS
        return self.compute(nodes, CORES) + self.bytes_received(nodes) / BYTES_PER_SECOND + latency


def unmeasured(side: int) -> Job:
    detector = emitomo.Detector(shape=side, pixel_mm=204.8 / side)
    geometry = emitomo.simulate.two_orbit_geometry().replace(detector=detector)
    return Job(emitomo.SpectProjector(geometry, emitomo.Grid.centred(side, 64 / side), blur=False))


def measure(arguments: list[object], nodes: int, rounds: int) -> tuple[float, list[dict]]:
    runs = [harness.on_nodes(arguments, nodes) for _ in range(rounds)]
    return statistics.median(map(harness.busiest, runs)), runs[0]


def fitted(side: int, arguments: list[object], rounds: int) -> Job:
    """From the serial run, and one in which each node has a single block."""
    job, nodes = unmeasured(side), side // 16
    (serial, _), (busiest, ranks) = (measure(arguments, each, rounds) for each in (1, nodes))
    divided = (serial - busiest) / (1 - job.largest_share(nodes))
    return replace(
        job, fixed=serial - divided, divided=divided, collectives=ranks[0]["collectives"]
    )


def row(*cells: object) -> None:
    print("|", " | ".join(f"{e:.2f}" if isinstance(e, float) else str(e) for e in cells), "|")


def check(job: Job, arguments: list[object]) -> None:
    row("Nodes", "Model (s)", "Measured (s)", "Model (MB)", "Counted (MB)")
    for nodes in (2, 3, 5, 8, 16):
        seconds, ranks = measure(arguments, nodes, 1)
        counted = max(rank["bytes_received"] for rank in ranks)
        row(nodes, job.compute(nodes), seconds, job.bytes_received(nodes) / 1e6, counted / 1e6)


def project(small: Job, job: Job) -> None:
    """The fixed time is taken to grow as it did from 128 to 256, and to use one core."""
    times = {"fixed": job.fixed**2 / small.fixed, "divided": 8 * job.divided}
    large = replace(unmeasured(512), **times, collectives=job.collectives)
    print(f"\nA projection, not a measurement: 512^3, with {large.fixed:.2f} s fixed")
    row("Iterations", "Nodes", "Seconds", "Efficiency", "Without the fixed time")
    for iterations, nodes in itertools.product((2, 20), (1, 4, 16, 64)):
        whole = replace(large, iterations=iterations)
        shares = (e.seconds(1) / e.seconds(nodes) / nodes for e in (whole, replace(whole, fixed=0)))
        row(iterations, nodes, whole.seconds(nodes), *(f"{each:.0%}" for each in shares))


def main(folder: Path) -> None:
    options, jobs = harness.parse_options(__doc__), []
    for side in (128, 256):
        arguments = harness.write_two_orbits(options.data, folder / str(side), side)
        jobs.append(job := fitted(side, arguments, options.rounds))
        print(f"{side}^3: fixed {job.fixed:.2f} s, divided {job.divided:.2f} s")
    check(job, arguments)
    project(*jobs)
    # The paper's scheme deals 30 views whole, and sums an image in each of 16 updates at 1 Gbit/s.
    for pcs in (6, 7):
        seconds = 3258 * math.ceil(30 / pcs) / 30 + 33 * 4 * 128**3 * (pcs - 1) / pcs / 125e6
        print(f"The paper's {pcs} PCs, from 3258 s on one: {seconds:.0f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
