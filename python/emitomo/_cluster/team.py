"""The ranks that share a job. A serial run is a team of one, and never loads MPI."""

import time
from typing import Any, TypeVar

import numpy as np

from emitomo._core.acquisition import Acquisition, identity_of
from emitomo._core.arrays import Doubles, Floats, Indices, checksum
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.machine import active_kernel, choose_threads

_Value = TypeVar("_Value")


class Team:
    """A team of one. Every rank of a larger team must make the same calls in the same order.

    `bounds` give rank r the items from bounds[r] up to bounds[r + 1]. Ranks are numbered node
    by node.
    """

    rank, size = 0, 1
    node = 0
    node_rank, node_size = 0, 1

    def __init__(self) -> None:
        self.started, self.started_cpu = time.perf_counter(), time.process_time()
        self.waiting_seconds = self.communication_seconds = self.idle_cpu_seconds = 0.0
        self.bytes_received = self.collectives = 0

    def threads(self, asked: int | None) -> int:
        return choose_threads(asked)

    def barrier(self, seconds: float = 0.0) -> Doubles:
        """Wait for all ranks, and learn each one's `seconds`. Raises if any has failed."""
        return np.array([seconds])

    def share(self, value: _Value) -> list[_Value]:
        """Each rank's value, which JSON must be able to hold."""
        return [value]

    def node_array(self, shape: tuple[int, ...]) -> Floats:
        """An array that the ranks of a node have in common, until the team ends.

        What one rank writes to it, the others see after the next barrier.
        """
        return np.empty(shape, np.float32)

    def keep(self, array: Floats) -> Floats:
        """A node array's values, in memory that outlasts the team."""
        return array

    def gather(self, array: Floats, bounds: Indices) -> None:
        """Bring other nodes' items into a node array, along axis 0, just after a barrier."""

    def add_across_nodes(self, array: Floats) -> None:
        """Replace a node array by its sum over the nodes. A barrier comes just before."""

    def exchange(
        self, slab: Floats, held: Indices, wanted: Indices, *, within_node: bool = False
    ) -> Floats:
        """The items that this rank wants, from those who hold them, or only from its own node.

        `held` and `wanted` have a row for each rank: its first item, and the one after its last.
        """
        return slab[wanted[0, 0] - held[0, 0] : wanted[0, 1] - held[0, 0]]

    def trade(self, sent: Floats, to_each: Indices, received: Floats, from_each: Indices) -> None:
        """Runs of floats, one after another for each rank. A barrier comes just before."""
        received[: from_each[0]] = sent[: to_each[0]]

    def collect(self, value: _Value) -> list[_Value]:
        """On rank 0, each rank's value, which may be large. The others get none."""
        return [value]

    def require_same(self, scan: Acquisition, grid: Grid, parameters: dict[str, Any]) -> None:
        """A stale copy of a file on one node would otherwise spoil the image in silence."""
        if self.size == 1:
            return
        parts = identity_of(scan) | {"grid": grid.affine, "shape": grid.shape} | parameters
        facts = {name: checksum(part) for name, part in parts.items()}
        everyone = self.share({"kernel": active_kernel(), **facts})
        for name in dict.fromkeys(name for each in everyone for name in each):
            if all(each.get(name) == everyone[0].get(name) for each in everyone):
                continue
            if name != "kernel":
                raise InputError(f"the ranks differ in their {name}; all need the same input")
            warn("the ranks use different kernels, so the last bits may vary; set EMITOMO_KERNEL")

    def report(self, threads: int) -> list[dict[str, Any]]:
        """How each rank has spent its time."""
        idle = self.waiting_seconds + self.communication_seconds
        seconds = {
            "compute": time.perf_counter() - self.started - idle,
            "communication": self.communication_seconds,
            "waiting": self.waiting_seconds,
            "compute_cpu": time.process_time() - self.started_cpu - self.idle_cpu_seconds,
        }
        place = {
            "rank": self.rank,
            "node": self.node,
            "threads": threads,
            "kernel": active_kernel(),
        }
        traffic = {"bytes_received": self.bytes_received, "collectives": self.collectives}
        return self.share({**place, "seconds": seconds, **traffic})
