"""Coincidences, as columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emitomo._core.arrays import real_array
from emitomo._core.assignment import Assignable
from emitomo._core.errors import InputError

COLUMNS = {
    "crystal_a": "<i4",
    "crystal_b": "<i4",
    "time_s": "<f8",
    "delayed": "?",
    "gamma_kev": "<f4",
    "gamma_ns": "<f4",
    "tof_ps": "<f4",
}


class Events(Assignable):
    """Arrays with an item for each coincidence. Indexing gives some of the events.

    Args:
        crystal_a: The number of one crystal.
        crystal_b: That of the other.
        time_s: From time zero.
        delayed: True for one from the delayed window.
        gamma_kev: The energy of a third photon, or 0 where there is none.
        gamma_ns: That photon's time, less that of the pair.
        tof_ps: The time at `crystal_a`, less that at `crystal_b`. So it is positive nearer b.
    """

    crystal_a: NDArray[Any]
    crystal_b: NDArray[Any]
    time_s: NDArray[np.float64] | None
    delayed: NDArray[np.bool_]
    gamma_kev: NDArray[np.float32] | None
    gamma_ns: NDArray[np.float32] | None
    tof_ps: NDArray[np.float32] | None

    def __init__(
        self,
        crystal_a: ArrayLike,
        crystal_b: ArrayLike,
        *,
        time_s: ArrayLike | None = None,
        delayed: ArrayLike | None = None,
        gamma_kev: ArrayLike | None = None,
        gamma_ns: ArrayLike | None = None,
        tof_ps: ArrayLike | None = None,
    ) -> None:
        count = np.size(crystal_a)
        delayed = np.zeros(count, bool) if delayed is None else delayed
        given = crystal_a, crystal_b, time_s, delayed, gamma_kev, gamma_ns, tof_ps
        for (name, kind), values in zip(COLUMNS.items(), given, strict=True):
            setattr(self, name, None if values is None else _column(values, name, kind, count))

    @classmethod
    def joined(cls, parts: Iterable["Events"]) -> "Events":
        """One after the other. They must have the same columns."""
        columns = [event_columns(part) for part in parts] or [event_columns(cls([], []))]
        if any(each.keys() != columns[0].keys() for each in columns):
            raise InputError("the events to join have different columns")
        return cls(
            **{name: np.concatenate([each[name] for each in columns]) for name in columns[0]}
        )

    def __len__(self) -> int:
        return len(self.crystal_a)

    def __getitem__(self, which: Any) -> "Events":
        if isinstance(which, np.ndarray) and which.dtype == bool and which.shape == (len(self),):
            which = np.flatnonzero(which)  # far quicker, for several columns
        return Events(**{name: column[which] for name, column in event_columns(self).items()})

    def __repr__(self) -> str:
        return f"<Events: {len(self)}, of which {np.count_nonzero(self.delayed)} are delayed>"


def _column(values: ArrayLike, name: str, kind: str, count: int) -> NDArray[Any]:
    array = real_array(values, name)
    if array.shape != (count,):
        raise InputError(f"{name} must have a number for each of the {count} events")
    with np.errstate(invalid="ignore", over="ignore"):
        column = array.astype(kind, copy=False)
    if column.dtype.kind == "f":
        wrong, wanted = ~np.isfinite(column), "finite"
    else:
        wrong, wanted = column != array, "0 or 1" if kind == "?" else "a crystal's number"
    if wrong.any():
        raise InputError(f"{name} must be {wanted}, not {array[wrong.argmax()]:g}")
    return column


def event_columns(events: Events) -> dict[str, NDArray[Any]]:
    return {name: values for name in COLUMNS if (values := getattr(events, name)) is not None}
