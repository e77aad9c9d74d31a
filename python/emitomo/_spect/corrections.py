"""Terms of the model that come from measurements: scatter, uniformity and the body's outline."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from emitomo._core.acquisition import efficiencies_of
from emitomo._core.arrays import (
    FWHM_PER_SIGMA,
    Floats,
    Mask,
    as_floats,
    non_negative_number,
    positive_number,
    positive_numbers,
    real_array,
    require_counts,
)
from emitomo._core.attenuation import water_per_mm
from emitomo._core.errors import InputError, require_kind, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.isotopes import decays_per_becquerel
from emitomo._recon.em import osem

from .scan import SpectScan, imaged_energy_kev

_DEAD_BELOW = 0.2  # of a flood's typical count


def scatter_estimate(
    peak: SpectScan,
    *sides: SpectScan,
    factor: float = 0.5,
    fwhm_pixels: float = 3.0,
    widths_kev: ArrayLike | None = None,
) -> Floats:
    """The scatter in the peak's window, from one or two windows beside it, for `background`.

    It is `factor` times the peak's width times the sum of the sides' counts per keV, smoothed. With
    two sides that is the triple-window method, and with one the dual. `widths_kev` gives the widths
    of the peak and of each side, where the scans have no `window_kev`.
    """
    if len(sides) not in (1, 2):
        raise InputError(f"scatter needs one or two side windows, not {len(sides)}")
    windows = [scan.window_kev for scan in (peak, *sides)]
    if widths_kev is None:
        if None in windows:
            raise InputError("the files give no levels for an energy window; give `widths_kev`")
        widths_kev = [np.diff(window).sum() for window in windows if window]
    _warn_of_photopeaks(peak, sides)
    if np.size(widths_kev) != len(windows):
        raise InputError(f"give {len(windows)} window widths: the peak's, then each side's")
    peak_width, *side_widths = positive_numbers(widths_kev, "a window's width", len(windows))
    per_kev = np.zeros_like(peak.counts)
    for side, width in zip(sides, side_widths, strict=True):
        counts = as_floats(side.counts, "a side window", peak.counts.shape)
        per_kev += counts / np.float32(width) * _as_long_as(peak, side)

    # Scatter reaches a pixel before its efficiency acts, so smooth without that, around the dead.
    maps, heads = efficiencies_of(peak)
    sigma = non_negative_number(fwhm_pixels, "fwhm_pixels") / FWHM_PER_SIGMA
    weights = ndimage.gaussian_filter(maps, (0, sigma, sigma))
    gains = np.divide(maps, weights, out=np.zeros_like(maps), where=weights > 0)
    smooth = ndimage.gaussian_filter(per_kev * (maps > 0)[heads], (0, sigma, sigma))
    return smooth * gains[heads] * np.float32(positive_number(factor, "factor") * peak_width)


def _warn_of_photopeaks(peak: SpectScan, sides: tuple[SpectScan, ...]) -> None:
    for low, high in (levels for side in sides for levels in side.window_kev or ()):
        for kev, _ in peak.isotope.lines if peak.isotope else ():
            if low < kev < high:
                warn(
                    f"the side window of {low:g}-{high:g} keV holds the photopeak at {kev:g} keV, "
                    "which then counts as scatter"
                )


def _as_long_as(peak: SpectScan, side: SpectScan) -> Floats:
    """For each view, what brings a side's counts to the peak's time and its decay correction."""
    if peak.view_seconds is None or peak.start_seconds is None or side.view_seconds is None:
        return np.ones((), np.float32)
    factors = peak.view_seconds / side.view_seconds
    if peak.isotope is not None and peak.decay_corrected != side.decay_corrected:
        decays = decays_per_becquerel(peak.isotope, peak.start_seconds, peak.view_seconds)
        factors *= (decays / peak.view_seconds) ** (1 if side.decay_corrected else -1)
    return factors.astype(np.float32)[:, None, None]


def uniformity_map(flood: ArrayLike, *, dead: ArrayLike | None = None) -> Floats:
    """Relative efficiencies, for `uniformity`, from a flood of one head or of each.

    The live pixels of each head get a mean of 1. Those that are not zero in `dead`, and those with
    under a fifth of the typical count, get 0.
    """
    counts = as_floats(flood, "the flood")
    if counts.ndim not in (2, 3) or not counts.size:
        raise InputError(
            f"a flood must be rows x columns, for one head or each; not {counts.shape}"
        )
    marked = np.zeros((), bool) if dead is None else real_array(dead, "dead") != 0
    if marked.ndim and marked.shape[-2:] != counts.shape[-2:]:
        raise InputError(
            f"the dead pixels have the shape {marked.shape}, and the flood {counts.shape}"
        )
    counts = np.where(marked, np.float32(0), counts)
    require_counts(counts, "the flood")
    for head in counts.reshape(-1, *counts.shape[-2:]):
        if not head.any():
            raise InputError("the flood has no counts in any live pixel")
        head[head < _DEAD_BELOW * np.median(head[head > 0])] = 0
        head /= head[head > 0].mean()
    return counts


def attenuation_from_outline(
    scan: SpectScan,
    *,
    mu_per_cm: float | None = None,
    threshold: float = 0.25,
    grid: Grid | None = None,
    **options: Any,
) -> Image:
    """A uniform map in 1/mm, within the outline of a first reconstruction.

    The outline is the convex hull, in each slice, of the voxels above `threshold` times the body's
    typical activity. `mu_per_cm` is by default that of water for the isotope. Any other options go
    to `osem`.
    """
    require_kind(scan, SpectScan, "scan")
    if mu_per_cm is None and imaged_energy_kev(scan) is None:
        raise InputError("water's attenuation needs `isotope`; or give a value in 1/cm")
    mu = water_per_mm(imaged_energy_kev(scan) or 0) if mu_per_cm is None else mu_per_cm / 10
    plain = scan.replace(mu=None, blur=False, rays=None, isotope=None, calibration_cps_per_mbq=None)
    first = osem(plain, grid=grid, **options)
    upright = first.reoriented(scan.geometry.axes)
    smooth = ndimage.gaussian_filter(upright.data, 1.0)
    # The median of the body, and not its maximum, so that hot spots do not raise the threshold.
    typical = (
        np.median(smooth[smooth >= 0.5 * smooth.mean(where=smooth > 0)]) if smooth.any() else 1
    )
    rough = smooth > positive_number(threshold, "threshold") * typical
    # Half way up from the outside to just within is where the edge really is.
    rough = ndimage.binary_opening(rough, np.ones((3, 3, 1)))
    body = rough & (
        smooth > 0.5 * np.minimum(ndimage.maximum_filter(smooth, (5, 5, 1)), 2 * typical)
    )
    filled = np.stack([_convex_hull(body[:, :, k]) for k in range(body.shape[2])], axis=2)
    return Image(filled * positive_number(mu, "mu_per_cm"), upright.grid, unit="1/mm")


def _convex_hull(mask: Mask) -> Mask:
    if not mask.any():
        return mask
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None, None]
    i, j = np.ogrid[: mask.shape[0], : mask.shape[1]]
    extents = i * np.cos(angles) + j * np.sin(angles)
    return np.all(extents <= extents[:, mask].max(axis=1)[:, None, None] + 1e-6, axis=0)
