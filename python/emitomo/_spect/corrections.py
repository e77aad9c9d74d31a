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
    """Estimate the scatter in a SPECT photopeak from the energy windows beside it.

    With two side windows this is the triple-energy-window method, and with one it is the dual. The
    estimate is a smoothed copy of::

        factor * the peak's width * the sum of the sides' counts per keV

    Args:
        peak: The scan in the photopeak's window.
        *sides: The scans in one or two side windows.
        factor: The weight of the side windows, as in the formula.
        fwhm_pixels: The FWHM of the Gaussian that smooths the estimate, in pixels.
        widths_kev: The widths in keV of the peak and then of each side, for scans that have no
            `window_kev`.

    Returns:
        The mean counts of scatter, indexed [view, row, column], for the scan's `background`.

    Example:
        >>> peak = emitomo.read_spect("scan.hs")
        >>> sides = emitomo.read_spect("lower.hs"), emitomo.read_spect("upper.hs")
        >>> scan = peak.replace(background=emitomo.scatter_estimate(peak, *sides))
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
    """Work out the relative efficiency of each pixel from a flood.

    Args:
        flood: The counts from a uniform source, indexed [row, column] or [head, row, column].
        dead: A mask that is not zero at pixels which are known to be dead.

    Returns:
        An array in the flood's shape, for a scan's `uniformity`. The live pixels of each head have
        a mean of 1. Dead pixels, and those with under a fifth of the typical count, have 0.

    Example:
        >>> uniformity = emitomo.uniformity_map(emitomo.read_planar("flood.npy"))
        >>> scan = emitomo.read_spect("scan.hs").replace(uniformity=uniformity)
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
    """Make a uniform attenuation map within the outline of the body, for SPECT without a CT.

    The outline comes from a first reconstruction. In each slice it is the convex hull of the voxels
    above the threshold.

    Args:
        scan: A `SpectScan`.
        mu_per_cm: The attenuation within the outline, in 1/cm. By default it is that of water for
            the scan's isotope.
        threshold: The least activity within the body, as a fraction of its typical activity.
        grid: The grid of the first reconstruction. By default it is `scan.default_grid()`.
        **options: Other arguments of `osem`, for that reconstruction.

    Returns:
        The map, as an `Image` in 1/mm.

    Example:
        >>> scan = emitomo.read_spect("scan.hs")
        >>> scan = scan.replace(mu=emitomo.attenuation_from_outline(scan))
        >>> scan.mu.unit
        '1/mm'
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
