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
    """PET coincidences, as arrays with one item for each event.

    Each argument is also an attribute. Indexing selects some of the events.

    Args:
        crystal_a: The number of one crystal of the pair, counted from 0.
        crystal_b: The number of the other crystal.
        time_s: The time of the event, in seconds from time zero.
        delayed: True for an event from the delayed window. By default all are prompts.
        gamma_kev: The energy of a third photon in keV, or 0 where there is none.
        gamma_ns: The time of that photon minus that of the pair, in ns.
        tof_ps: The time at `crystal_a` minus that at `crystal_b`, in ps. It is positive for a decay
            nearer to `crystal_b`.

    Example:
        >>> events = emitomo.Events([0, 5, 9], [24, 30, 31], time_s=[0.1, 0.4, 1.2])
        >>> len(events[events.time_s < 1])
        2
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
        """Join several sets of events, one after the other. They must have the same columns."""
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
