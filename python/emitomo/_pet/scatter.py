"""Simulated scatter between a few detectors, and from those on any line."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._core.assignment import immutable
from emitomo._core.errors import GeometryError

from .layout import SinogramLayout, line_ends, lors_of
from .scanner import Scanner, places_around
from .time_of_flight import TimeOfFlight


@dataclass(frozen=True, eq=False)
class ScatterTable:
    """As line integrals in the image's unit, for a pair of crystals that face each other.

    Its axes are the angles of the two ends, as a ring numbers its crystals, the time, and the two
    heights. So it holds for any layout, frame and efficiencies.
    """

    values: Floats
    heights_mm: Doubles
    timing: TimeOfFlight | None

    def in_bins(self, timing: TimeOfFlight | None) -> Floats:
        if timing is None:
            return self.values.sum(axis=2, keepdims=True)
        if (own := self.timing) is None:
            raise GeometryError("the scatter was simulated without the scan's time of flight")
        from scipy.interpolate import CubicSpline

        old, new = ((np.arange(t.bins + 1) - t.bins / 2) * t.bin_ps for t in (own, timing))
        earlier = CubicSpline(old, np.tri(own.bins + 1, own.bins, -1))(new.clip(old[0], old[-1]))
        flat = self.values.reshape(-1, own.bins, len(self.heights_mm) ** 2)
        values = np.diff(earlier, axis=0).astype(np.float32) @ flat
        shape = *self.values.shape[:2], timing.bins, *self.values.shape[3:]
        return np.maximum(values, 0, out=values).reshape(shape)

    def around(self, x: Doubles, y: Doubles) -> list[tuple[Indices, Floats]]:
        """The two nearest angles, and their weights."""
        count = len(self.values)
        whole, rest = np.divmod(places_around(x, y, count), 1)
        first, rest = whole.astype(np.intp), rest.astype(np.float32)
        return [(first % count, 1 - rest), ((first + 1) % count, rest)]

    def along(self, z: Doubles) -> list[tuple[Indices, Floats]]:
        """The two nearest heights, and their weights."""
        places = np.interp(z, self.heights_mm, np.arange(len(self.heights_mm)))
        first = np.minimum(places.astype(np.intp), len(self.heights_mm) - 2)
        rest = (places - first).astype(np.float32)
        return [(first, 1 - rest), (first + 1, rest)]

    def of_sinograms(self, layout: SinogramLayout) -> Floats:
        """Over the detectors' gains."""
        values, lines = self.in_bins(layout.time_of_flight), lors_of(layout)
        values = values.reshape(*values.shape[:3], -1)
        x, y, z = line_ends(lines)
        to_planes = np.zeros((lines.planes, *self.values.shape[3:]), np.float32)
        for first, first_weight in self.along(z[0]):
            for second, weight in self.along(z[1]):
                to_planes[np.arange(lines.planes), first, second] += first_weight * weight
        slants = _slant((z[1] - z[0])[:, None] ** 2, 4 * lines.half_lengths_mm**2)
        rates = np.empty(layout.shape, np.float32)
        for view, out in enumerate(rates.reshape(len(rates), -1, *slants.shape)):
            by_bin = sum(
                values[first, second] * (first_weight * weight)[:, None, None]
                for first, first_weight in self.around(x[0, view], y[0, view])
                for second, weight in self.around(x[1, view], y[1, view])
            )
            by_time = np.ascontiguousarray(np.transpose(by_bin, (1, 2, 0)))
            np.matmul(to_planes.reshape(lines.planes, -1), by_time, out=out)
            out *= slants
        return rates


class ScatterOfEvents:
    """Over each event's own gain."""

    def __init__(self, table: ScatterTable, scanner: Scanner, timing: TimeOfFlight | None) -> None:
        self.values, self.places = table.in_bins(timing), scanner.positions_mm.astype(np.float32)
        x, y, z = scanner.positions_mm.T
        angles, _, self.time_step, heights, _ = np.divide(self.values.strides, 4).astype(np.intp)
        corners = [
            (angle, height, angle_weight * weight)
            for angle, angle_weight in table.around(x, y)
            for height, weight in table.along(z)
        ]
        self.weights = np.array([weight for *_, weight in corners])
        self.firsts = np.array([a * angles + h * heights for a, h, _ in corners], np.int32)
        self.seconds = np.array([a * angles // len(table.values) + h for a, h, _ in corners], "i4")

    def __call__(self, a: Indices, b: Indices, times: NDArray[Any] | None) -> Floats:
        firsts, seconds = self.firsts.take(a, 1), self.seconds.take(b, 1)
        if times is not None:
            firsts += times * np.int32(self.time_step)
        weights, total = self.weights.take(b, 1), np.zeros(a.shape, np.float32)
        for first, weight in zip(firsts, self.weights.take(a, 1), strict=True):
            total += weight * np.einsum(
                "c...,c...->...", self.values.take(first + seconds), weights
            )
        between = (self.places.take(b, 0) - self.places.take(a, 0)) ** 2
        return total * _slant(between[..., 2], between[..., 0] + between[..., 1])


def _slant(rise_squared: NDArray[Any], run_squared: NDArray[Any]) -> Floats:
    """How much less an oblique pair of crystals counts than a direct one."""
    return ((1 + rise_squared / np.maximum(run_squared, 1)) ** 2).astype(np.float32)


@immutable
@dataclass(frozen=True, eq=False)
class SingleScatter:
    """The scatter that `single_scatter` has simulated, for a PET scan's argument `scatter`.

    Attributes:
        fraction: The scatter's share of the counts that are not randoms, on the least oblique
            lines.
        tail_factor: The counts beside the body, divided by the single scatter that was simulated
            there.

    Example:
        >>> energies = {"window_kev": (400, 650), "energy_resolution": 0.12}
        >>> scan = emitomo.read_pet("sinograms.hs", mu=emitomo.read_image("mu.nii.gz"), **energies)
        >>> scatter = emitomo.single_scatter(scan, rounds=1, fit_tails=False)
        >>> 0 < scatter.fraction < 0.5
        True
    """

    fraction: float
    tail_factor: float
    _table: ScatterTable = field(repr=False)


def table_of(scatter: SingleScatter) -> ScatterTable:
    return scatter._table  # noqa: SLF001
