"""Photons that are followed through a phantom, from one scattering to the next.

The physics here is written apart from the model of single scatter, so that each checks the other.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import FWHM_PER_SIGMA, Floats, Mask

from ._phantom import Phantom, absorbers
from ._shapes import chord_ends, contains

Reals = NDArray[np.floating[Any]]

_ELECTRON_KEV = 511.0
_SIGMAS = 4  # a photon so far below the window is given up
_ENERGIES_KEV = np.linspace(1, _ELECTRON_KEV, 256)


@dataclass
class Photons:
    """Where each last scattered, or began; the way it then took; and how far it had come."""

    places: Floats
    directions: Floats
    kev: Floats
    flown_mm: Floats


def _kept_energy(kev: Reals, cosines: Reals) -> Reals:
    return 1 / (1 + kev / _ELECTRON_KEV * (1 - cosines))


def _likelihood(kev: Reals, cosines: Reals) -> Reals:
    """Klein and Nishina's, as a share of that straight on."""
    kept = _kept_energy(kev, cosines)
    return kept**2 * (kept + 1 / kept - 1 + cosines**2) / 2


class Transport:
    """All of a phantom's attenuation is taken as Compton scatter, as it nearly is in tissue."""

    def __init__(self, body: Phantom, window_kev: tuple[float, float], resolution: float) -> None:
        self.shapes, self.window_kev, self.resolution = absorbers(body), window_kev, resolution
        cosines, weights = np.polynomial.legendre.leggauss(32)
        totals = _likelihood(_ENERGIES_KEV[:, None], cosines) @ weights
        self.attenuation = totals / totals[-1]
        counts = _ENERGIES_KEV + _SIGMAS * self._sigma(_ENERGIES_KEV) > window_kev[0]
        self.least_kev = float(_ENERGIES_KEV[counts.argmax()])

    def _sigma(self, kev: Reals) -> Reals:
        return self.resolution / FWHM_PER_SIGMA * np.sqrt(_ELECTRON_KEV * kev)

    def in_window(self, kev: Floats, random: np.random.Generator) -> Mask:
        measured = random.normal(kev, self._sigma(kev))
        return (measured > self.window_kev[0]) & (measured < self.window_kev[1])

    def follow(self, starts: Floats, directions: Floats, random: np.random.Generator) -> Photons:
        """Until they leave, by Woodcock's method. One that cannot be counted ends at 0 keV."""
        count = starts.shape[1]
        kev, flown = np.full(count, _ELECTRON_KEV, "f4"), np.zeros(count, "f4")
        photons = Photons(starts.copy(), directions.copy(), kev, flown)
        densest = max((shape.mu_per_cm for shape in self.shapes), default=0) / 10
        moving, gone = np.arange(count if densest else 0), np.zeros(count, "f4")
        while moving.size:
            places, ways = photons.places.take(moving, 1), photons.directions.take(moving, 1)
            rate = densest * np.interp(kev[moving], _ENERGIES_KEV, self.attenuation)
            gone[moving] += random.standard_exponential(len(moving), "f4") / rate
            along = gone[moving]
            inside = along < np.max([chord_ends(s, places, ways)[1] for s in self.shapes], axis=0)
            places += along * ways
            mu = np.zeros(len(moving), "f4")
            for shape in self.shapes:
                mu[contains(shape, places)] = shape.mu_per_cm / 10
            struck = random.random(len(moving), "f4") * densest < mu
            own = moving[struck]
            photons.places[:, own] = places[:, struck]
            flown[own] += gone[own]
            gone[own] = 0
            photons.directions[:, own], kev[own] = _scattered(ways[:, struck], kev[own], random)
            kev[own] *= kev[own] > self.least_kev
            moving = moving[inside & (kev[moving] > 0)]
        return photons


def _scattered(ways: Floats, kev: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Isotropic directions are drawn until one is accepted."""
    turned, cosines, waiting = np.empty_like(ways), np.empty_like(kev), np.arange(len(kev))
    while waiting.size:
        tried = random.standard_normal((3, len(waiting)), "f4")
        tried /= np.sqrt((tried**2).sum(axis=0))
        turned[:, waiting], cosines[waiting] = tried, (tried * ways[:, waiting]).sum(axis=0)
        chance = _likelihood(kev[waiting], cosines[waiting])
        waiting = waiting[random.random(len(waiting), "f4") >= chance]
    return turned, (kev * _kept_energy(kev, cosines)).astype(np.float32)
