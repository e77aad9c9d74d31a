"""A team of MPI ranks.

The ranks pass a barrier before each exchange of data. A rank that fails goes straight to the next
and says so there, and all then raise its error, so none is left waiting for data.
"""

import json
import os
import shutil
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from emitomo._core import errors
from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._core.machine import threads_from_environment, usable_cores

from .team import Team

_Value = TypeVar("_Value")

# How long a rank that has failed waits for the others, before it ends the job by force.
_PATIENCE_SECONDS = 5.0
# A longer wait sleeps between looks, and so leaves the core to any rank that shares it.
_SPIN_SECONDS, _NAP_SECONDS = 0.003, 0.0001
_SHARED_MEMORY = Path("/dev/shm")


def world() -> MPI.Intracomm:
    return MPI.COMM_WORLD


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator["MpiTeam"]:
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise errors.InputError(f"comm must be an mpi4py communicator, not {comm!r:.60}")
    team = MpiTeam(comm)
    try:
        with warnings.catch_warnings() if team.rank else nullcontext():
            if team.rank:
                warnings.simplefilter("ignore", errors.EmitomoWarning)
            yield team
        team.barrier()
    except BaseException as error:
        team.spread(error)
        raise
    finally:
        team.close()


class MpiTeam(Team):
    def __init__(self, comm: MPI.Intracomm) -> None:
        super().__init__()
        self.rank, self.size = comm.rank, comm.size
        self._pending: MPI.Request | None = None
        self._failure_known = False
        self._windows: list[MPI.Win] = []
        with self._timed(waiting=True):
            self._local = MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED))
            first_ranks = np.empty(self.size, np.int64)
            self._local.Bcast(first_rank := np.array([comm.rank], np.int64))
            comm.Allgather(first_rank, first_ranks)
            # A communicator of our own also keeps clear of the caller's messages.
            self._comm = comm.Split(0, int(first_rank[0]))
            self._leaders = self._comm.Split(MPI.UNDEFINED if self._local.rank else 0)
        self.rank, self.node_rank, self.node_size = (
            self._comm.rank,
            self._local.rank,
            self._local.size,
        )
        self._given_ranks = np.argsort(first_ranks, kind="stable")
        self._node_bounds = np.append(0, np.unique(first_ranks, return_counts=True)[1].cumsum())
        nodes = np.searchsorted(self._node_bounds, np.arange(self.size), "right") - 1
        self.node, self._elsewhere = int(nodes[self.rank]), nodes != nodes[self.rank]

    def close(self) -> None:
        for window in self._windows:
            window.Unlock_all()
            window.Free()
        for comm in (self._leaders, self._local, self._comm):
            if comm != MPI.COMM_NULL:
                comm.Free()

    def threads(self, asked: int | None) -> int:
        """By default, each core is divided among the ranks that may run on it."""
        everyone = self.share((self.node, sorted(usable_cores())))
        if asked is not None or threads_from_environment():
            return super().threads(asked)
        users = Counter(core for node, cores in everyone if node == self.node for core in cores)
        return max(1, int(sum(1 / users[core] for core in usable_cores()) + 1e-9))

    def barrier(self, seconds: float = 0.0) -> Doubles:
        with self._timed(waiting=True):
            self._sync_memory()
            everyone = self._roll_call(seconds)
            self._sync_memory()
        if np.isnan(everyone).any():
            self._raise_first(self._share(None))
        return everyone

    def spread(self, error: BaseException) -> None:
        """Make the other ranks raise this error too, or else end the job."""
        if self._failure_known:
            return
        kind = type(error).__name__
        message = str(error) if isinstance(error, errors.EmitomoError) else f"{kind}: {error}"
        if isinstance(error, KeyboardInterrupt):
            time.sleep(1.0 if self.rank else 0)  # Ctrl-C reaches all ranks, and rank 0 ends the job
            self._abort("interrupted", 130)
        try:
            if self._pending is not None:
                raise TimeoutError
            self._roll_call(np.nan, _PATIENCE_SECONDS)
        except TimeoutError:
            self._abort(f"error: rank {self._given_ranks[self.rank]}: {message}", 1)
        self._share([kind, message])

    def share(self, value: _Value) -> list[_Value]:
        self.barrier()
        with self._timed():
            return self._share(value)

    def node_array(self, shape: tuple[int, ...]) -> Floats:
        size = 4 * int(np.prod(shape))
        if self.node_size > 1:
            _require_shared_memory(size + sum(len(w.Shared_query(0)[0]) for w in self._windows))
        self.barrier()
        if self.node_size == 1:
            return np.empty(shape, np.float32)
        with self._timed():
            window = MPI.Win.Allocate_shared(0 if self.node_rank else size, 4, comm=self._local)
            window.Lock_all(MPI.MODE_NOCHECK)
            self._windows.append(window)
        return np.asarray(window.Shared_query(0)[0])[:size].view(np.float32).reshape(shape)

    def keep(self, array: Floats) -> Floats:
        return array.copy() if self.node_size > 1 else array

    def gather(self, array: Floats, bounds: Indices) -> None:
        ends = bounds[self._node_bounds]
        counts = np.diff(ends)
        with self._across_nodes() as takes_part, _item_type(array) as item:
            if takes_part:
                self._finish(
                    self._leaders.Iallgatherv(MPI.IN_PLACE, [array, counts, ends[:-1], item])
                )
                self.bytes_received += int(ends[-1] - counts[self.node]) * array[:1].nbytes

    def add_across_nodes(self, array: Floats) -> None:
        with self._across_nodes() as takes_part:
            if takes_part:
                self._finish(self._leaders.Iallreduce(MPI.IN_PLACE, array))
                nodes = self._leaders.size
                self.bytes_received += 2 * array.nbytes * (nodes - 1) // nodes

    def exchange(
        self, slab: Floats, held: Indices, wanted: Indices, *, within_node: bool = False
    ) -> Floats:
        # Of what this rank has, who gets which; and of what it is to have, who gives which.
        given = np.clip(wanted, *held[self.rank]) - held[self.rank, 0]
        taken = np.clip(held, *wanted[self.rank]) - wanted[self.rank, 0]
        if within_node:
            given[self._elsewhere] = taken[self._elsewhere] = 0
        moved = np.empty((np.ptp(wanted[self.rank]), *slab.shape[1:]), np.float32)
        self.barrier()
        with self._timed(), _item_type(slab) as item:
            sent = [slab, given[:, 1] - given[:, 0], given[:, 0], item]
            received = [moved, taken[:, 1] - taken[:, 0], taken[:, 0], item]
            self._finish(self._comm.Ialltoallv(sent, received))
        self.bytes_received += int(np.diff(taken[self._elsewhere]).sum()) * moved[:1].nbytes
        return moved

    def trade(self, sent: Floats, to_each: Indices, received: Floats, from_each: Indices) -> None:
        with self._timed():
            parts = [sent, to_each, MPI.FLOAT], [received, from_each, MPI.FLOAT]
            self._finish(self._comm.Ialltoallv(*parts))
        self.bytes_received += 4 * int(from_each[self._elsewhere].sum())

    def collect(self, value: _Value) -> list[_Value]:
        self.barrier()
        with self._timed():
            return pkl5.Intracomm(self._comm).gather(value) or []

    @contextmanager
    def _across_nodes(self) -> Iterator[bool]:
        """The first rank of each node exchanges data, while the others wait for it."""
        several = len(self._node_bounds) > 2
        with self._timed():
            yield several and self.node_rank == 0
            if several:
                self._sync_memory()
                self._finish(self._local.Ibarrier(), _SPIN_SECONDS)
                self._sync_memory()

    def _sync_memory(self) -> None:
        for window in self._windows:
            window.Sync()

    def _roll_call(self, value: float, patience: float = np.inf) -> Doubles:
        """Each rank's value, where NaN stands for a failure."""
        everyone = np.full(self.size, value)
        self._finish(self._comm.Iallgather(MPI.IN_PLACE, everyone), _SPIN_SECONDS, patience)
        return everyone

    def _share(self, value: Any) -> list[Any]:
        text = np.frombuffer(json.dumps(value).encode(), np.uint8)
        lengths = self._roll_call(float(len(text))).astype(int)
        joined = np.empty(lengths.sum(), np.uint8)
        self._finish(self._comm.Iallgatherv(text, [joined, lengths]))
        return [json.loads(each.tobytes()) for each in np.split(joined, lengths.cumsum()[:-1])]

    def _finish(self, request: MPI.Request, spin: float = np.inf, patience: float = np.inf) -> None:
        """Waiting here, and not in MPI, lets Python see Ctrl-C."""
        self._pending, began = request, time.perf_counter()
        self.collectives += 1
        while not request.Test():
            if (waited := time.perf_counter() - began) > patience:
                raise TimeoutError
            if waited > spin:
                time.sleep(_NAP_SECONDS)
            else:
                os.sched_yield()
        self._pending = None

    @contextmanager
    def _timed(self, *, waiting: bool = False) -> Iterator[None]:
        began, began_cpu = time.perf_counter(), time.process_time()
        yield
        self.idle_cpu_seconds += time.process_time() - began_cpu
        if waiting:
            self.waiting_seconds += time.perf_counter() - began
        else:
            self.communication_seconds += time.perf_counter() - began

    def _raise_first(self, failures: list[list[str] | None]) -> NoReturn:
        self._failure_known = True
        rank, (kind, message) = next((n, each) for n, each in enumerate(failures) if each)
        raise getattr(errors, kind, errors.EmitomoError)(
            f"rank {self._given_ranks[rank]}: {message}"
        )

    def _abort(self, message: str, status: int) -> NoReturn:
        print(f"emitomo: {message}", file=sys.__stderr__, flush=True)
        time.sleep(0.2)  # lets the launcher pass the message on
        self._comm.Abort(status)


def _require_shared_memory(size: int) -> None:
    """MPI would grant more than there is, and the first write beyond it would kill the rank."""
    if _SHARED_MEMORY.is_dir() and size > (total := shutil.disk_usage(_SHARED_MEMORY).total):
        raise errors.TooLargeError(
            f"the ranks of a node share {size / 1e6:.0f} MB, and {_SHARED_MEMORY} holds "
            f"{total / 1e6:.0f} MB; enlarge it, or run one rank a node with more threads"
        )


@contextmanager
def _item_type(values: Floats) -> Iterator[MPI.Datatype]:
    """One item along the first axis. Counting in these keeps large images within MPI's ints."""
    item = MPI.FLOAT.Create_contiguous(int(np.prod(values.shape[1:]))).Commit()
    try:
        yield item
    finally:
        item.Free()
