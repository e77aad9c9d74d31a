"""What Compton scatter does to a photon, and whether a crystal then accepts it."""

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import FWHM_PER_SIGMA, Doubles, finite_number, finite_numbers
from emitomo._core.errors import InputError

ANNIHILATION_KEV = 511.0


def checked_energies(
    window_kev: ArrayLike | None, resolution: float | None
) -> tuple[tuple[float, float] | None, float | None]:
    if resolution is not None and not 0 < finite_number(resolution, "`energy_resolution`") < 1:
        raise InputError(f"`energy_resolution` is a share such as 0.12, and not {resolution:g}")
    if window_kev is None:
        return None, resolution
    low, high = finite_numbers(window_kev, "`window_kev`", 2).tolist()
    if not 0 <= low < high:
        raise InputError(f"`window_kev` must rise, and not run from {low:g} to {high:g}")
    return (low, high), resolution


def scattered_kev(cosine: ArrayLike) -> Doubles:
    return ANNIHILATION_KEV / (2 - np.asarray(cosine, float))


def cross_section(kev: ArrayLike) -> Doubles:
    """Klein and Nishina's total, in squares of the electron's radius."""
    k = np.asarray(kev, float) / ANNIHILATION_KEV
    log = np.log1p(2 * k)
    first = (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k)
    return 2 * np.pi * (first + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2)


def chance_per_steradian(cosine: ArrayLike) -> Doubles:
    """That a scattered annihilation photon takes such a direction."""
    kept = scattered_kev(cosine) / ANNIHILATION_KEV
    differential = kept**2 / 2 * (kept + 1 / kept - 1 + np.square(cosine))
    return differential / cross_section(ANNIHILATION_KEV)


def accepted(kev: ArrayLike, window_kev: tuple[float, float], resolution: float) -> Doubles:
    """The share in the window. `resolution` is the FWHM at 511 keV, over that energy."""
    from scipy.special import ndtr

    kev = np.asarray(kev, float)
    sigma = resolution * np.sqrt(ANNIHILATION_KEV * kev) / FWHM_PER_SIGMA
    return np.asarray(ndtr((window_kev[1] - kev) / sigma) - ndtr((window_kev[0] - kev) / sigma))
