"""Filters for the analytic methods."""

import numpy as np

from emitomo._core.arrays import Doubles, positive_number
from emitomo._core.errors import InputError

FILTERS = ("ramp", "hann")


def ramp_filtered(rows: Doubles, spacing_mm: float, *, window: str, cutoff: float) -> Doubles:
    """Convolve the last axis with a ramp that ends at `cutoff` times the Nyquist frequency."""
    from scipy import fft

    if window not in FILTERS:
        raise InputError(f"filter must be one of {', '.join(FILTERS)}, not {window!r}")
    if positive_number(cutoff, "cutoff") > 1:
        raise InputError(f"cutoff is a fraction of the Nyquist frequency, up to 1; not {cutoff}")
    count = rows.shape[-1]
    size = 2 * fft.next_fast_len(count, real=True)
    # Sampling the ramp in space keeps the mean right, which sampling it in frequency does not.
    distances = np.minimum(np.arange(size), size - np.arange(size))
    taps = np.where(distances % 2, -1 / (np.pi * np.maximum(distances, 1)) ** 2, 0)
    taps[0] = 0.25
    frequencies = 2 * fft.rfftfreq(size) / cutoff
    gain = fft.rfft(taps).real / spacing_mm * (frequencies <= 1)
    if window == "hann":
        gain *= 0.5 + 0.5 * np.cos(np.pi * frequencies)
    return fft.irfft(fft.rfft(rows, size) * gain, size)[..., :count]
