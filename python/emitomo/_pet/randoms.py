"""Randoms with little noise: a pair's rate is the product of a rate for each of its crystals."""

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices

from .crystal_pairs import fit_crystals, pair_products, partner_sums, ratio_of, within
from .layout import SinogramLayout, paths_of_pairs, planes_of_rings, ring_pairs
from .module_pairs import ModulePairs
from .scanner import RingScanner, Scanner, live_crystals

_ROUNDS, _SHARINGS, _SECTORS = 30, 4, 256


def smooth_delayeds(delayeds: Floats, layout: SinogramLayout, live: Floats) -> Floats:
    if layout.bin_mm:  # such bins have no crystals
        from scipy.ndimage import gaussian_filter

        return gaussian_filter(delayeds, (3, 0, 3))
    rings, views = planes_of_rings(layout) >= 0, np.arange(len(delayeds))
    partners, rates = within(rings | rings.T, paths_of_pairs(layout)[0] >= 0), live
    compressed = layout.mash * len(ring_pairs(layout)[0]) > layout.shape[1]
    # Where a bin has several pairs, they share its counts as the last fit would.
    for _ in range(_SHARINGS if compressed else 1):
        shares = ratio_of(delayeds, pair_products(layout, rates, views)) if compressed else delayeds
        fans = rates * partner_sums(layout, shares, rates)
        rates = fit_crystals(fans, partners, rates, _ROUNDS)
    return pair_products(layout, rates, views)


class DelayedFans:
    """Gathers delayed events, and how close together the crystals of any event come."""

    def __init__(self, scanner: Scanner, pairs: ModulePairs | None = None) -> None:
        self.scanner, self.pairs, self.fans = scanner, pairs, np.zeros(len(scanner))
        if isinstance(scanner, RingScanner):
            self.around = scanner.crystals_per_ring
            self.rings, self.places = np.divmod(np.arange(len(scanner)), self.around)
        else:
            turns = np.arctan2(*scanner.positions_mm.T[:2]) / (2 * np.pi)
            self.around, self.rings = _SECTORS, np.zeros(len(scanner), np.intp)
            self.places = np.rint(turns * _SECTORS).astype(np.intp) % _SECTORS
        self.closest, self.steepest = self.around, 0

    def add(self, crystal_a: Indices, crystal_b: Indices, delayed: Indices) -> None:
        if self.pairs is not None:
            delayed = delayed[self.pairs.in_coincidence(crystal_a[delayed], crystal_b[delayed])]
        for crystals in (crystal_a, crystal_b):
            self.fans += np.bincount(crystals[delayed], minlength=len(self.fans))
        apart = self._apart(self.places[crystal_a], self.places[crystal_b])
        self.closest = int(apart.min(initial=self.closest))
        climbs = np.abs(self.rings[crystal_a] - self.rings[crystal_b])
        self.steepest = int(climbs.max(initial=self.steepest))

    def rates(self) -> Floats:
        """The mean randoms of a pair are the product of these."""
        if self.pairs is not None and self.pairs.groups.min() < 0:
            return fit_crystals(
                self.fans, self.pairs.partner_sums, live_crystals(self.scanner), _ROUNDS
            )
        rings, places = np.arange(self.rings.max() + 1), np.arange(self.around)
        in_groups = within(
            np.abs(rings - rings[:, None]) <= self.steepest,
            self._apart(places, places[:, None]) >= self.closest,
        )
        groups = self.rings * self.around + self.places

        def partners(rates: Floats) -> Doubles:
            sums = np.bincount(groups, rates, len(rings) * self.around)
            return in_groups(sums.astype(np.float32))[groups]

        return fit_crystals(self.fans, partners, live_crystals(self.scanner), _ROUNDS)

    def _apart(self, a: Indices, b: Indices) -> Indices:
        steps = np.abs(a - b)
        return np.minimum(steps, self.around - steps)
