"""The ways in which the labels could have been dealt."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Indices


@dataclass(frozen=True)
class Relabelling:
    """Labels are shuffled within each block. With no blocks, signs are flipped.

    A label is then odd, and the one before it stands for the other sign.
    """

    labels: Indices
    blocks: list[Indices] | None

    def count(self) -> int:
        if self.blocks is None:
            return 2 ** len(self.labels)
        return math.prod(
            math.factorial(len(each))
            // math.prod(map(math.factorial, np.bincount(self.labels[each])))
            for each in self.blocks
        )

    def draw(self, most: int, seed: int) -> Indices:
        """[relabelling, observation]: all, or else so many at random. The true one is first."""
        exact, random = self.count() <= most, np.random.default_rng(seed)
        rows = np.tile(self.labels, (min(self.count(), most), 1))
        if self.blocks is None and exact:
            rows += list(itertools.product((-1, 0), repeat=len(self.labels)))
        elif self.blocks is None:
            rows[1:] += random.integers(2, size=rows[1:].shape) - 1
        elif exact:
            ways = itertools.product(*(_orders(self.labels[each].tolist()) for each in self.blocks))
            rows[:, np.concatenate(self.blocks)] = [list(itertools.chain(*way)) for way in ways]
        else:
            for each in self.blocks:
                rows[1:, each] = random.permuted(rows[1:, each], axis=1)
        true = (rows == self.labels).all(axis=1).argmax()
        rows[[0, true]] = rows[[true, 0]]
        return rows


def _orders(labels: list[int]) -> Iterator[list[int]]:
    """Each distinct order, once."""
    others = [each for each in labels if each != labels[0]]
    for places in itertools.combinations(range(len(labels)), len(others)):
        for order in _orders(others) if others else [[]]:
            dealt = dict(zip(places, order, strict=True))
            yield [dealt.get(place, labels[0]) for place in range(len(labels))]
