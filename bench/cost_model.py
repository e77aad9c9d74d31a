"""A cost model of OSEM 2 x 8 on 240 views: its check against runs, and a projection."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

import emitomo
import harness

SUBSETS, UPDATES, VIEWS = 8, 16, 30
SCHEMES = ("slabs", "views")


@dataclass(frozen=True)
class Job:
    """Seconds on one core, for one subset unless said otherwise."""

    forward: float
    back: float
    fixed: float = 0.0  # in the whole run, what each rank does whatever its share
    image_bytes: int = 4 * 128**3
    view_bytes: int = 4 * 128**2
    sensitivities: int = SUBSETS

    def compute(self, scheme: str, ranks: int, threads: int = 1) -> float:
        """On the busiest rank."""
        shared = UPDATES * self.forward + (UPDATES + self.sensitivities) * self.back
        share = math.ceil(VIEWS / ranks) / VIEWS if scheme == "views" else 1 / ranks
        return self.fixed + shared * share / threads

    def bytes_received(self, scheme: str, nodes: int) -> float:
        """By a node of one rank, without any that balancing moves."""
        foreign = (nodes - 1) / nodes
        if scheme == "views":
            return foreign * self.image_bytes * (2 * (UPDATES + self.sensitivities) + 1)
        views = UPDATES * (VIEWS + nodes - 1) * self.view_bytes
        return foreign * ((UPDATES + 2) * self.image_bytes + views)

    def seconds(self, scheme: str, nodes: int, bytes_per_second: float, threads: int = 1) -> float:
        travel = self.bytes_received(scheme, nodes) / bytes_per_second
        return self.compute(scheme, nodes, threads) + travel


def timed(job: Callable[[], object]) -> float:
    times = []
    for _ in range(9):
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def measure(arguments: list[object]) -> Job:
    geometry, grid = emitomo.simulate.two_orbit_geometry(), emitomo.Grid.centred(128, 0.5)
    projector, image = (
        emitomo.SpectProjector(geometry, grid, blur=False, threads=1),
        np.ones(grid.shape, "f4"),
    )
    views = projector.subsets(SUBSETS)[0]
    data = projector.forward(image, views=views)
    forward = timed(lambda: projector.forward(image, views=views))
    back = timed(lambda: projector.adjoint(data, views=views, out=image))
    # A run with next to no voxels in its support shows what no number of ranks can divide.
    fixed = busiest(run([*arguments, "--support-radius", 0.4], 2))
    return Job(forward, back, fixed)


def run(arguments: list[object], ranks: int) -> list[dict]:
    launcher = (harness.MPIEXEC, "-n", ranks)
    # MPICH then takes each rank for a node.
    return harness.recon_record(arguments, launcher, MPIR_CVAR_NUM_CLIQUES=str(ranks))[0][
        "per_rank"
    ]


def busiest(ranks: list[dict]) -> float:
    return max(rank["seconds"]["compute_cpu"] for rank in ranks)


def check(data, rounds: int) -> Job:
    """More ranks than cores take turns, so their processor time is compared, not the clock's."""
    print("| Scheme | Ranks | Model (s) | Measured (s) | Model (MB) | Counted (MB) |")
    print("|---|---|---|---|---|---|")
    jobs = []
    for scheme, ranks in [("slabs", 1), *((s, n) for s in SCHEMES for n in (2, 3, 6, 7))]:
        arguments = [*harness.two_orbit_arguments(data), "--threads", 1, "--no-balance"]
        arguments += ["--decomposition", scheme]
        predicted, measured = [], []
        for _ in range(rounds):
            jobs.append(job := measure(arguments))
            predicted.append(job.compute(scheme, ranks))
            measured.append(busiest(per_rank := run(arguments, ranks)))
        counted = statistics.mean(rank["bytes_received"] for rank in per_rank)
        print(
            f"| {scheme} | {ranks} | {statistics.median(predicted):.2f} "
            f"| {statistics.median(measured):.2f} "
            f"| {job.bytes_received(scheme, ranks) / 1e6:.0f} | {counted / 1e6:.0f} |"
        )
    return Job(
        *(statistics.median(getattr(j, n) for j in jobs) for n in ("forward", "back", "fixed"))
    )


def main() -> None:
    options = harness.parse_options(__doc__)
    job = check(options.data, options.rounds)

    paper = Job(forward=3258 / UPDATES / 2, back=3258 / UPDATES / 2, sensitivities=0)
    six, seven = (paper.seconds("views", pcs, 125e6) for pcs in (6, 7))
    print("\nThe paper's cluster, from 3258 s on one PC and 1 Gbit/s:")
    print(f"six PCs {six:.0f} s (it measured 602), seven {seven:.0f} s (it found no gain)")
    print(f"seven with slabs {paper.seconds('slabs', 7, 125e6):.0f} s")

    large = replace(
        job,
        forward=64 * job.forward,
        back=64 * job.back,
        fixed=64 * job.fixed,  # at worst: as if it all grew with the voxels, and used one thread
        image_bytes=64 * job.image_bytes,
        view_bytes=16 * job.view_bytes,
    )
    print("\nA projection, not a measurement: 512^3 voxels, 512^2 pixels, 8 cores a node, 10 GB/s")
    print("| Nodes | slabs (s) | views (s) |\n|---|---|---|")
    for nodes in (1, 4, 16, 64):
        slabs, views = (large.seconds(scheme, nodes, 10e9, threads=8) for scheme in SCHEMES)
        print(f"| {nodes} | {slabs:.1f} | {views:.1f} |")


if __name__ == "__main__":
    main()
