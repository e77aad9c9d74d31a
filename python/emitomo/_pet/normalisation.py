"""The efficiencies of a scanner's lines."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Floats, Indices, as_floats, require_counts
from emitomo._core.assignment import Assignable
from emitomo._core.errors import GeometryError, InputError
from emitomo._core.saving import writer_of

from .crystal_pairs import pair_products
from .gains import bin_gains, pairs_per_plane
from .layout import SinogramLayout, bin_steps, changed_layout, untimed
from .scanner import RingScanner, Scanner, live_crystals, same_crystals


class Normalisation(Assignable):
    """How well each line counts, against one between ideal crystals.

    A line's efficiency is that of its two `crystals`, times a `radial` factor for each of a ring
    scanner's bins. Or `bins` gives one for each bin of a `layout`. If they are `absolute`, images
    come out in Bq/mL.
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
    ) -> None:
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
        if normalisation.radial is not None or (
            normalisation.crystals is not None and np.ptp(normalisation.crystals)
        ):
            raise GeometryError("a normalisation by crystals fits no arc-corrected sinogram")
        crystals = np.full_like(crystals, crystals.max())
    if normalisation.radial is None and not np.ptp(crystals):
        return None if crystals[0] == 1 else np.full((1, 1, 1), crystals[0] ** 2)
    factors = pair_products(layout, crystals, views)
    factors *= radial_factors(normalisation, bin_steps(layout)) / (
        layout.mash * pairs_per_plane(layout)[:, None]
    )
    return factors


def radial_factors(normalisation: Normalisation, steps: Indices) -> Floats:
    """For bins so many steps from the middle."""
    radial = np.ones(1, np.float32) if normalisation.radial is None else normalisation.radial
    return radial[(steps + len(radial) // 2).clip(0, len(radial) - 1)]


def normalisation_identity(normalisation: Normalisation) -> dict[str, Any]:
    parts = {name: getattr(normalisation, name) for name in ("crystals", "radial", "bins")}
    return {f"{name} efficiencies": part for name, part in parts.items() if part is not None}


def detector_gains(
    normalisation: Normalisation, layout: SinogramLayout, views: Indices, *, summed: bool = True
) -> Floats:
    """Of these views, or one for them all."""
    gains = bin_gains(layout, summed=summed)[None]
    factors = bin_efficiencies(normalisation, layout, views)
    return gains if factors is None else gains * factors
