"""Filters for the analytic methods."""

import numpy as np

from emitomo._core.arrays import Doubles, Floats, positive_number
from emitomo._core.errors import InputError
from emitomo._core.kernel import batches

FILTERS = ("ramp", "hann")
_OVERSAMPLING = 4


def ramp_filtered(
    rows: Doubles | Floats, spacing_mm: float, *, window: str, cutoff: float
) -> Doubles:
    """Convolve the last axis with a ramp that ends at `cutoff` times the Nyquist frequency."""
    from scipy import fft

    count = rows.shape[-1]
    size = 2 * fft.next_fast_len(count, real=True)
    # Sampling the ramp in space keeps the mean right, which sampling it in frequency does not.
    distances = np.minimum(np.arange(size), size - np.arange(size))
    taps = np.where(distances % 2, -1 / (np.pi * np.maximum(distances, 1)) ** 2, 0)
    taps[0] = 0.25
    gain = fft.rfft(taps).real / spacing_mm * _window(size, window, cutoff)
    return fft.irfft(fft.rfft(rows, size) * gain, size)[..., :count]


def colsher_filtered(
    views: Floats,
    spacing_mm: tuple[float, float],
    tilt: float,
    widest_tilt: float,
    window: str,
    cutoff: float,
    threads: int,
) -> Floats:
    """Filter parallel projections [view, row, column] that are tilted from the transverse plane.

    The gain is the frequency over the arc, among the tilts that were measured, that contains it.
    """
    from scipy import fft

    rows, columns = views.shape[1:]
    shape = 2 * fft.next_fast_len(rows), 2 * fft.next_fast_len(columns, real=True)
    # Its response in space reaches far, so it is sampled finely and then cut to size there.
    fine = [_OVERSAMPLING * side for side in shape]
    up, across = fft.fftfreq(fine[0], spacing_mm[0])[:, None], fft.rfftfreq(fine[1], spacing_mm[1])
    frequency = np.hypot(up, across)
    transverse = np.maximum(np.hypot(up * np.sin(tilt), across), 1e-30)
    arc = 4 * np.arcsin(np.minimum(np.sin(widest_tilt) * np.maximum(frequency / transverse, 1), 1))
    response = fft.irfft2(frequency / arc, fine)
    near = np.ix_(*(fft.fftfreq(side, 1 / side).astype(int) for side in shape))
    gain = (fft.rfft2(response[near]).real * _window(shape[1], window, cutoff)).astype(np.float32)
    filtered = np.empty_like(views)
    for batch in batches(len(views), 16):
        spectrum = fft.rfft2(views[batch], shape, workers=threads) * gain
        filtered[batch] = fft.irfft2(spectrum, shape, workers=threads)[:, :rows, :columns]
    return filtered


def _window(size: int, window: str, cutoff: float) -> Doubles:
    if window not in FILTERS:
        raise InputError(f"filter must be one of {', '.join(FILTERS)}, not {window!r}")
    if positive_number(cutoff, "cutoff") > 1:
        raise InputError(f"cutoff is a fraction of the Nyquist frequency, up to 1; not {cutoff}")
    frequencies = 2 * np.fft.rfftfreq(size) / cutoff
    return (frequencies <= 1).astype(float) * (
        0.5 + 0.5 * np.cos(np.pi * frequencies) if window == "hann" else 1
    )
