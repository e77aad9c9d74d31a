"""What a separation would otherwise pass over in silence."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from emitomo._core.arrays import Floats
from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._pet.normalisation import Normalisation

from .normalisation import DualIsotopeNormalisation
from .scan import DualIsotopeScan


def require_alike(beds: Sequence[DualIsotopeScan]) -> None:
    if len({bed.doubles.seconds is None for bed in beds}) > 1:
        raise InputError("only some bed positions have a duration; give each one (`seconds`)")
    if len({bed.doubles.axes for bed in beds}) > 1:
        warn("the bed positions have different orientations; each keeps its own (`axes` overrides)")


def warn_of_times(beds: Sequence[DualIsotopeScan], isotopes: Sequence[Isotope] | None) -> None:
    """Beds are scanned in turn, and the tracers decay meanwhile."""
    frames = sorted((bed.doubles.start_seconds, bed.doubles.seconds or 0) for bed in beds)
    if isotopes is None or not frames[0][1]:
        if frames[0][0] != frames[-1][0]:
            warn("the decay between the bed positions is left in without `isotopes` and durations")
        return
    fastest = min(each.half_life_s for each in isotopes)
    overlap = sum(
        max(start + length - later, 0) for (start, length), (later, _) in pairwise(frames)
    )
    if (error := 1 - 0.5 ** (overlap / fastest)) > 0.01:
        warn(
            f"the bed positions' times overlap by {overlap:g} s, so the later ones may be "
            f"{error:.0%} low (`start_seconds` gives each one's start)"
        )


def warn_of_unused(
    beds: Sequence[DualIsotopeScan], normalisation: DualIsotopeNormalisation, rate_index: str
) -> None:
    if normalisation.rates is None and rate_index == "triples":
        warn("`rate_index` has no effect without a rate correction (`rates`)")
    if normalisation.rates is not None and any(bed.doubles.dead_time_s for bed in beds):
        warn("the rate correction takes the place of the scan's own dead time and pauses")
    if (detectors := normalisation.detectors) is None:
        return
    if any(_differ(bed.doubles.normalisation or detectors, detectors) for bed in beds):
        warn(
            "the scan has a normalisation of its own, so the `detectors` of the dual-isotope one "
            "are not used; to use them, give them to the scan"
        )


def _differ(own: Normalisation, detectors: Normalisation) -> bool:
    if own.bins is not None:  # histogramming may have made these from the others
        return detectors.absolute and not own.absolute
    return own.absolute != detectors.absolute or not all(
        np.array_equal(getattr(own, name), getattr(detectors, name))
        for name in ("crystals", "radial", "bins")
    )


def warn_of_unseen_slices(weights: Floats) -> None:
    """Those between two bed positions, where zero would pass for a cold part of the subject."""
    seen = np.flatnonzero(weights.any(axis=0))
    if unseen := seen[-1] - seen[0] + 1 - len(seen):
        warn(f"no bed position sees {unseen} slices between them, whose zeros are not measured")
