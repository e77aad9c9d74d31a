"""The efficiencies of a scanner's lines."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Floats, Indices, as_floats, require_counts
from emitomo._core.assignment import Assignable
from emitomo._core.errors import GeometryError, InputError
from emitomo._core.saving import writer_of

from .crystal_pairs import pair_products
from .gains import bin_gains, pairs_per_plane
from .layout import (
    SinogramLayout,
    bin_steps,
    bins_of_pairs,
    changed_layout,
    ring_pairs,
    ring_sums,
    untimed,
)
from .scanner import RingScanner, Scanner, live_crystals, same_crystals

ARRAYS = ("crystals", "radial", "bins", "geometric", "interference", "axial")


class Normalisation(Assignable):
    """The efficiency of each line of a PET scanner, relative to a line between ideal crystals.

    Give either `crystals` and `radial`, whose factors multiply, or `bins` with their `layout`.
    Siemens's three components go together and multiply. They take the place of `radial`, and of the
    obliquity of the ideal crystals.

    Args:
        scanner: The scanner.
        crystals: The efficiency of each crystal, or one for all. A line has the product of its two.
        radial: A factor for each bin in a view of a `RingScanner`.
        bins: The efficiency of each bin of the sinograms, indexed [view, plane, bin].
        layout: The layout of `bins`.
        absolute: Whether the efficiencies are absolute, so that images come out in Bq/mL.
        geometric: Siemens's geometric factors, indexed [sum of the two rings, bin].
        interference: Siemens's crystal interference factors, indexed [bin, view within a block].
        axial: Siemens's axial factors, indexed [ring at a line's start, ring at its end].

    Example:
        >>> scan = emitomo.read_pet("sinograms.hs")
        >>> crystals = np.full(len(scan.scanner), 0.8)
        >>> normalisation = emitomo.Normalisation(scan.scanner, crystals=crystals, absolute=True)
        >>> scan.replace(normalisation=normalisation).unit
        'Bq/mL'
    """

    def __init__(
        self,
        scanner: Scanner,
        *,
        crystals: ArrayLike | None = None,
        radial: ArrayLike | None = None,
        bins: ArrayLike | None = None,
        layout: SinogramLayout | None = None,
        absolute: bool = False,
        geometric: ArrayLike | None = None,
        interference: ArrayLike | None = None,
        axial: ArrayLike | None = None,
    ) -> None:
        components = [each is not None for each in (geometric, interference, axial)]
        plain = radial is None and bins is None and isinstance(scanner, RingScanner)
        if any(components) and not (all(components) and plain):
            raise InputError(
                "geometric, interference and axial go together, on a ring scanner, and without "
                "radial factors or bins"
            )
        if (bins is None) != (layout is None) or not (bins is None or crystals is radial is None):
            raise InputError("give either crystals and radial factors, or bins with their layout")
        if radial is not None and not isinstance(scanner, RingScanner):
            raise InputError("radial factors need a ring scanner")
        layout = layout and untimed(layout)
        self.scanner, self.layout, self.absolute = scanner, layout, bool(absolute)
        if crystals is not None and np.ndim(crystals) != 1:
            crystals = np.ravel(crystals) if np.ndim(crystals) else np.full(len(scanner), crystals)
        self.crystals = _checked(crystals, "crystals", (len(scanner),))
        self.radial = _checked(radial, "radial", (getattr(scanner, "bins", 0),))
        self.bins = _checked(bins, "bins", layout.shape if layout else ())
        rings, steps = getattr(scanner, "rings", 0), getattr(scanner, "bins", 0)
        period = np.shape(0 if interference is None else interference)[-1:]
        self.geometric = _checked(geometric, "geometric factors", (2 * rings - 1, steps))
        self.interference = _checked(interference, "interference factors", (steps, *period))
        self.axial = _checked(axial, "axial factors", (rings, rings))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file, for `read_normalisation`."""
        writer_of("Normalisation")(self, path)


def describe(scanner: Scanner) -> str:
    radius = np.hypot(*scanner.positions_mm.T[:2]).mean()
    return f"{scanner.name or 'one'} with {len(scanner)} crystals at {radius:.4g} mm"


def _checked(values: ArrayLike | None, name: str, shape: tuple[int, ...]) -> Floats | None:
    if values is None:
        return None
    factors = as_floats(values, name, shape)
    require_counts(factors, f"the normalisation's array of {name}")
    if not factors.any():
        raise InputError(f"the normalisation's {name} are all zero")
    return factors


def require_fit(normalisation: Normalisation, scanner: Scanner) -> None:
    if not same_crystals(normalisation.scanner, scanner) and not normalisation.layout:
        raise GeometryError(
            f"the normalisation is of another scanner: {describe(normalisation.scanner)}, where "
            f"the scan has {describe(scanner)}"
        )


def crystal_efficiencies(normalisation: Normalisation, scanner: Scanner) -> Floats:
    if normalisation.bins is not None:
        raise GeometryError("this normalisation has a factor for each bin, and fits no events")
    return live_crystals(scanner) * (
        1 if normalisation.crystals is None else normalisation.crystals
    )


def bin_efficiencies(
    normalisation: Normalisation, layout: SinogramLayout, views: Indices
) -> Floats | None:
    """For these views; or None if all are 1."""
    layout = untimed(layout)
    if normalisation.bins is not None:
        assert normalisation.layout is not None
        same_lines = changed_layout(normalisation.layout, scanner=layout.scanner) == layout
        if not (same_lines and same_crystals(normalisation.layout.scanner, layout.scanner)):
            raise GeometryError("the normalisation is for sinograms of another layout")
        return normalisation.bins[views]
    crystals = crystal_efficiencies(normalisation, layout.scanner)
    if layout.bin_mm:  # such bins have no crystals, and their gaps are closed
        if (
            normalisation.radial is not None
            or normalisation.axial is not None
            or (normalisation.crystals is not None and np.ptp(normalisation.crystals))
        ):
            raise GeometryError("a normalisation by crystals fits no arc-corrected sinogram")
        crystals = np.full_like(crystals, crystals.max())
    if normalisation.axial is not None:
        return _of_components(normalisation, layout, crystals, views)
    if normalisation.radial is None and not np.ptp(crystals):
        return None if crystals[0] == 1 else np.full((1, 1, 1), crystals[0] ** 2)
    factors = pair_products(layout, crystals, views)
    factors *= radial_factors(normalisation, bin_steps(layout)) / (
        layout.mash * pairs_per_plane(layout)[:, None]
    )
    return factors


def _of_components(
    normalisation: Normalisation, layout: SinogramLayout, crystals: Floats, views: Indices
) -> Floats:
    assert normalisation.axial is not None
    first, second, _ = ring_pairs(layout)
    by_plane, by_view = _component_tables(normalisation, layout)
    mashed = layout.mash * views[:, None] + np.arange(layout.mash)
    weights = normalisation.axial[first, second], by_view[mashed % len(by_view)]
    factors = pair_products(layout, crystals, views, weights)
    factors *= by_plane
    return factors


def _component_tables(
    normalisation: Normalisation, layout: SinogramLayout
) -> tuple[Floats, Floats]:
    """[plane, bin], less what ideal crystals have already; and [view within a block, bin]."""
    assert normalisation.geometric is not None
    assert normalisation.interference is not None
    own = _from_middle(bin_steps(layout), len(normalisation.interference))
    sums = np.concatenate([ring_sums(layout, each) for each in layout.segments])
    ideal = bin_gains(layout, summed=True) / bin_gains(layout, summed=False)
    by_plane = normalisation.geometric[sums][:, own] / ideal
    return by_plane, normalisation.interference[own].T


def line_factors(
    normalisation: Normalisation, lines: SinogramLayout
) -> Callable[[Indices, Indices], Floats]:
    """A function of pairs of crystals: their efficiency beyond the crystals' own.

    `lines` has a bin for each pair.
    """
    if normalisation.axial is None:
        radial = radial_factors(normalisation, bin_steps(lines))
        return lambda a, b: radial[bins_of_pairs(lines, a, b) % lines.bins]
    by_plane, by_view = _component_tables(normalisation, lines)
    by_plane *= normalisation.axial[ring_pairs(lines)[:2]][:, None]

    def of_pairs(a: Indices, b: Indices) -> Floats:
        views, places = np.divmod(bins_of_pairs(lines, a, b), by_plane.size)
        return by_plane.take(places) * by_view[views % len(by_view), places % lines.bins]

    return of_pairs


def radial_factors(normalisation: Normalisation, steps: Indices) -> Floats:
    """For bins so many steps from the middle."""
    radial = np.ones(1, np.float32) if normalisation.radial is None else normalisation.radial
    return radial[_from_middle(steps, len(radial))]


def _from_middle(steps: Indices, bins: int) -> Indices:
    return (steps + bins // 2).clip(0, bins - 1)


def normalisation_identity(normalisation: Normalisation) -> dict[str, Any]:
    parts = {name: getattr(normalisation, name) for name in ARRAYS}
    return {f"{name} efficiencies": part for name, part in parts.items() if part is not None}


def detector_gains(
    normalisation: Normalisation, layout: SinogramLayout, views: Indices, *, summed: bool = True
) -> Floats:
    """Of these views, or one for them all."""
    gains = bin_gains(layout, summed=summed)[None]
    factors = bin_efficiencies(normalisation, layout, views)
    return gains if factors is None else gains * factors
