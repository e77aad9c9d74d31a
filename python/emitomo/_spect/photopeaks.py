"""Several photopeaks of one scan. Each is a `SpectScan`, and the main one comes first."""

import math
from collections.abc import Sequence
from typing import cast

from emitomo._core.acquisition import view_factors_of
from emitomo._core.attenuation import in_per_mm, water_per_mm
from emitomo._core.errors import warn
from emitomo._core.image import Image
from emitomo._core.stacks import StackedScan

from .exposures import Exposures
from .scan import SpectScan, imaged_energy_kev

_DEEPEST_MM = 200.0  # of water, that a typical photon has crossed
_SLACK = 1.2


def joined(peaks: Sequence[SpectScan]) -> SpectScan | StackedScan:
    return peaks[0] if len(peaks) == 1 else StackedScan(peaks)


def photopeaks_of(scan: SpectScan | StackedScan) -> list[SpectScan]:
    return cast(list[SpectScan], list(scan.parts)) if isinstance(scan, StackedScan) else [scan]


def with_attenuation(peaks: Sequence[SpectScan], mu: Image) -> list[SpectScan]:
    """`mu` is the main photopeak's. For the others it is scaled as water's attenuation is."""
    mu, (main, *others) = in_per_mm(mu), peaks
    scaled = (Image(mu.data * (_water(e) / _water(main)), mu.grid, unit=mu.unit) for e in others)
    return [peak.replace(mu=own) for peak, own in zip(peaks, [mu, *scaled], strict=True)]


def _water(peak: SpectScan) -> float:
    return water_per_mm(imaged_energy_kev(peak) or 0)


def warn_if_at_odds(peaks: Sequence[SpectScan]) -> None:
    """With calibrations in the wrong order, the photopeaks disagree by more than depth explains."""
    main, *others = peaks
    for peak in others:
        if not (peak.calibration_cps_per_mbq and main.calibration_cps_per_mbq):
            continue
        ours, theirs = _activity_in_air(peak), _activity_in_air(main)
        deep = math.exp((_water(main) - _water(peak)) * _DEEPEST_MM)
        low, high = min(deep, 1) / _SLACK, max(deep, 1) * _SLACK
        if theirs > 0 and not low < ours / theirs < high:
            warn(
                f"the photopeak at {imaged_energy_kev(peak):.0f} keV shows {ours / theirs:.2g} "
                f"times the activity of that at {imaged_energy_kev(main):.0f} keV, which "
                "attenuation does not explain; check the scatter windows, and the order of "
                "`calibration_cps_per_mbq`"
            )


def _activity_in_air(peak: SpectScan) -> float:
    scatter = 0 if peak.background is None else peak.background.sum(dtype=float)
    per_bq = view_factors_of(peak).sum() * Exposures.of(peak.geometry).sensitivity_at_centre()
    return float((peak.counts.sum(dtype=float) - scatter) / per_bq)
