"""Efficiencies that belong to a pair of crystals, by the two modules that they are in."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Doubles, Floats, Indices, Mask

from .crystal_pairs import ratio_of
from .gains import facing_gain, pair_gains
from .scanner import Scanner


@dataclass(frozen=True, eq=False)
class ModulePairs:
    """The first crystal of a pair is the one in the later module, or the later element of one."""

    scanner: Scanner
    modules: Indices  # [crystal]
    elements: Indices  # [crystal], within its module
    shares: Floats  # [crystal, energy bin], of the crystal's efficiency
    groups: NDArray[np.int32]  # [module, module]; negative if they are not in coincidence
    values: Floats | None  # [group, element, energy bin, element, energy bin]; or all are 1
    hold_geometry: bool  # the values take the place of the gains of ideal crystals

    def in_coincidence(self, a: Indices, b: Indices) -> Mask:
        return self.groups[self.modules[a], self.modules[b]] >= 0

    def factors(self, a: Indices, b: Indices) -> Floats:
        """How well these pairs count, against ideal crystals, over all their energy bins."""
        groups = self.groups[self.modules[a], self.modules[b]]
        factors = (groups >= 0).astype(np.float32)
        if self.values is not None:
            order = self.modules * self.values.shape[1] + self.elements
            swapped = order[a] < order[b]
            a, b = np.where(swapped, b, a), np.where(swapped, a, b)
            rows, columns, total = self.elements[a], self.elements[b], np.zeros_like(factors)
            for first, second in product(range(self.shares.shape[1]), repeat=2):
                weights = self.shares[a, first] * self.shares[b, second]
                total += weights * self.values[groups.clip(0), rows, first, columns, second]
            factors *= total
        if not self.hold_geometry:
            return factors
        return ratio_of(factors * facing_gain(self.scanner), pair_gains(self.scanner, a, b))

    def partner_sums(self, crystals: Floats) -> Doubles:
        """For each crystal, the sum over the others that are in coincidence with it."""
        coincident = self.groups >= 0
        sums = coincident @ np.bincount(self.modules, crystals, len(coincident))
        itself = crystals * coincident.diagonal()[self.modules]
        return np.asarray(sums[self.modules] - itself, float)

    def identity(self) -> dict[str, Any]:
        parts = {"modules": self.modules, "module pairs": self.groups}
        if self.values is not None:
            parts |= {"pair efficiencies": self.values, "energy bins": self.shares}
        return parts | {"pair geometry": self.hold_geometry}
