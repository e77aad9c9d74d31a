"""Between a value for each crystal and a sinogram of products of two."""

from collections.abc import Callable

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices, Mask

from .layout import SinogramLayout, path_ends, ring_pairs


def pair_products(
    layout: SinogramLayout,
    crystals: Floats,
    views: Indices,
    weights: tuple[Floats, Floats] | None = None,
) -> Floats:
    """For each bin of these views, the sum of the products over its pairs of crystals.

    `weights` are one for each of `ring_pairs`, and [view, mashed, bin].
    """
    first, second, _ = ring_pairs(layout)
    by_ring = crystals.astype(np.float32).reshape(layout.scanner.rings, -1)
    sums = np.zeros((len(views), *layout.shape[1:]), np.float32)
    to_planes = _adder(ring_pairs(layout)[2], weights=weights[0] if weights else None)
    starts, ends = (each[views] for each in path_ends(layout))
    for view, mashed in np.ndindex(starts.shape[:2]):
        own = by_ring.take(starts[view, mashed], 1)
        products = (own * weights[1][view, mashed] if weights else own).take(first, 0)
        products *= by_ring.take(ends[view, mashed], 1).take(second, 0)
        sums[view] += to_planes(products)
    return sums


def pair_sums(
    layout: SinogramLayout, value_of: Callable[[Indices, Indices], Floats], views: Indices
) -> Floats:
    """As `pair_products`, for any function of two crystals' numbers."""
    first, second, planes = ring_pairs(layout)
    first, second = (each[:, None] * layout.scanner.crystals_per_ring for each in (first, second))
    sums, to_planes = np.zeros((len(views), *layout.shape[1:]), np.float32), _adder(planes)
    for total, starts, ends in zip(sums, *(each[views] for each in path_ends(layout)), strict=True):
        for start, end in zip(starts, ends, strict=True):
            total += to_planes(value_of(first + start, second + end))
    return sums


def partner_sums(layout: SinogramLayout, sinograms: Floats, crystals: Floats) -> Doubles:
    """For each crystal, the sum over its partners of their value times that of the pair's bin."""
    *rings, planes = ring_pairs(layout)
    by_ring = crystals.astype(np.float32).reshape(layout.scanner.rings, -1)
    sums, to_rings = np.zeros(by_ring.shape), [_adder(each, len(by_ring)) for each in rings]
    for sinogram, *paths in zip(sinograms, *path_ends(layout), strict=True):
        values = sinogram.take(planes, 0)
        for ends in zip(*paths, strict=True):
            for own, other in ((0, 1), (1, 0)):
                weighted = values * by_ring.take(ends[other], 1).take(rings[other], 0)
                by_bin = to_rings[own](weighted)
                for half in (np.s_[::2], np.s_[1::2]):  # two adjacent bins share a crystal
                    sums[:, ends[own][half]] += by_bin[:, half]
    return sums.ravel()


def _adder(
    targets: Indices, count: int | None = None, weights: Floats | None = None
) -> Callable[[Floats], Floats]:
    """A function that adds each row of an array to its target."""
    if np.array_equal(targets, np.arange(count or len(targets))):
        return lambda rows: rows if weights is None else rows * weights[:, None]
    from scipy import sparse

    ones, shape = np.ones(len(targets), np.float32), (count or targets.max() + 1, len(targets))
    matrix = sparse.csr_array(
        (ones if weights is None else weights, (targets, np.arange(len(targets)))), shape
    )
    return lambda rows: matrix @ rows


def fit_crystals(
    fans: Doubles, partners: Callable[[Floats], Doubles], start: Floats, rounds: int
) -> Floats:
    """The most likely value of each crystal, if a pair's mean count is in proportion to both.

    `fans` are each crystal's counts, and `partners` gives the mean of those, over its own value.
    """
    values = start
    for _ in range(rounds):
        expected = values * partners(values)
        ratio = np.divide(fans, expected, out=np.zeros(len(fans)), where=expected > 0)
        values = (values * np.sqrt(ratio)).astype(np.float32)
    return values


def within(rings: Mask, around: Mask) -> Callable[[Floats], Doubles]:
    """The sum over each crystal's partners: those whose ring and place these allow."""
    ring_pairs, place_pairs = rings.astype(float), around.astype(float)
    return lambda values: (ring_pairs @ values.reshape(len(rings), -1) @ place_pairs).ravel()


def ratio_of(counts: Floats, means: Floats) -> Floats:
    return np.divide(counts, means, out=np.zeros_like(counts), where=means > 0)
