"""The kernels of cluster statistics, against SciPy's labelling of each threshold."""

import numpy as np
import pytest
from scipy import ndimage

from emitomo import _kernels
from emitomo._activation.spatial import Clusters, Enhancement, Neighbourhood
from oracle import tfce


def maps(shape, sigma, height):
    random = np.random.default_rng(sum(shape))
    mask = random.random(shape) < 0.9
    mask.flat[0] = True
    noise = ndimage.gaussian_filter(random.normal(size=(3, *shape)), (0, sigma, sigma, sigma))
    return mask, height * noise / noise.std() * mask


CASES = [((9, 12, 7), 0, 1), ((14, 9, 11), 1.2, 1), ((1, 13, 2), 0.5, 2), ((5, 4, 6), 0.6, 60)]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_tfce_is_the_integral_over_thresholds(case):
    mask, volumes = maps(*case)
    enhancement = Enhancement(Neighbourhood(mask, (1, -1)), of_root=False)
    rows = np.ascontiguousarray(volumes[:, mask])
    found = np.array([enhancement.values(each) for each in rows])
    expected = np.array([(tfce(each) + tfce(-each))[mask] for each in volumes])
    assert np.abs(found - expected).max() < 0.015 * expected.max()
    assert enhancement.maxima(rows) == pytest.approx(found.max(axis=1), rel=1e-12)
    if case[2] < 60:  # heights that need no rounding
        steps = np.round(volumes[0] * 64) / 64
        assert enhancement.values(steps[mask]) == pytest.approx((tfce(steps) + tfce(-steps))[mask])


@pytest.mark.parametrize("by_mass", [False, True])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_largest_cluster_is_that_of_scipy(case, by_mass):
    mask, volumes = maps(*case)
    expected = []
    for side in (volumes, -volumes):
        for volume in side:
            numbers, count = ndimage.label(volume > 0.8, ndimage.generate_binary_structure(3, 2))
            weights = volume - 0.8 if by_mass else numbers > 0
            expected.append(max(ndimage.sum(weights, numbers, range(1, count + 1)), default=0))
    clusters = Clusters(Neighbourhood(mask, (1, -1)), 0.8, by_mass)
    found = clusters.maxima(np.ascontiguousarray(volumes[:, mask]))
    assert found == pytest.approx(np.reshape(expected, (2, -1)).max(axis=0))


@pytest.mark.parametrize("value", [0, -1, 1e-300, 1e300, np.inf, np.nan])
def test_no_height_leads_outside_the_tables(value):
    within = Neighbourhood(np.ones((3, 4, 2), bool), (1,))
    found = Enhancement(within, of_root=False).values(np.full(24, value, float))
    assert len(np.unique(found)) == 1


@pytest.mark.parametrize("places", [[0, 13], [13, 26], [13, 13]])
def test_places_on_the_rim_are_refused(places):
    with pytest.raises(ValueError, match="rim"):
        _kernels.enhanced(np.ones((1, 2)), np.array(places, np.int32), (3, 3, 3), 1, True)
