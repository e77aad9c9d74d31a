"""The ray kernel by itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from emitomo import _kernels
from emitomo._core.arrays import padded


def trace(kernel, volume, start, direction, metric=None):
    """The integral along one ray, after checking it against the adjoint."""
    metric = np.eye(3) if metric is None else metric
    rays = _kernels.RayKernel(volume.shape, metric, None, kernel, 2)
    bundles, out = np.zeros((1, 1, 2, 3, 3)), np.full((1, 1, 1), np.nan, "f4")
    bundles[0, 0, :, 0] = start, direction
    rays.forward(bundles, np.array([[0, 1]], "i4"), padded(volume), out)
    weights = np.zeros(volume.shape, "f4")
    rays.add_back(bundles, np.ones_like(out), weights, 0)
    assert np.vdot(weights, volume) == pytest.approx(out.item(), rel=1e-4)
    return out.item()


@settings(max_examples=100)
@given(st.integers(0, 2**32))
def test_matches_josephs_method_by_scipy(kernel, seed):
    random = np.random.default_rng(seed)
    volume = random.random(random.integers(1, 40, 3))
    start, sides = random.uniform(-0.3, 1.3, 3) * volume.shape, random.uniform(0.5, 2, 3)
    direction = random.random(3) * volume.shape - start
    along = np.abs(direction).argmax()
    times = (np.arange(volume.shape[along]) - start[along]) / direction[along]
    points = start + times[times >= 0, None] * direction
    expected = map_coordinates(volume, points.T, order=1, mode="grid-constant").sum()
    expected *= np.linalg.norm(direction * sides) / abs(direction[along])
    actual = trace(kernel, volume, start, direction, np.diag(sides))
    assert actual == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("start", "direction", "expected"),
    [
        pytest.param((-9, 2, 3), (1, 0, 0), 5, id="along x"),
        pytest.param((2, 99, 3), (0, -1e-30, 0), 6, id="along y, with a tiny direction"),
        pytest.param((0, 0, -1e6), (0, 0, 1), 7, id="along an edge, from afar"),
        pytest.param((-9, 5.75, 3), (1, 0, 0), 1.25, id="grazing"),
        pytest.param((-9, -1, 3), (1, 0, 0), 0, id="just missing"),
        pytest.param((-9, 1e30, 3), (1, 1e-9, 0), 0, id="far away"),
        pytest.param((9, 2, 3), (1, 0, 0), 0, id="leaving"),
        pytest.param((1.5, 2, 3), (1, 0, 0), 3, id="from within"),
        pytest.param((2, 2, 3), (0, 0, 0), 0, id="no length"),
        pytest.param((-1, -1, -1), (1, 1, 1), 5 * 3**0.5, id="diagonal"),
    ],
)
def test_awkward_rays(kernel, start, direction, expected):
    assert trace(kernel, np.ones((5, 6, 7)), start, direction) == pytest.approx(expected)


def test_a_long_ray_does_not_drift(kernel):
    volume = np.zeros((4001, 50, 1))
    volume[4000] = np.arange(50)[:, None]
    assert trace(kernel, volume, (0, 0.3, 0), (1, 0.01, 0)) == pytest.approx(40.3, rel=1e-4)


def test_bindings_refuse_wrong_arrays():
    rays = _kernels.RayKernel((2, 3, 4), np.eye(3), None, "portable", 1)
    bundles, out = np.zeros((1, 1, 2, 3, 3)), np.zeros((1, 1, 1), "f4")
    with pytest.raises(ValueError, match="size of its volume"):
        rays.forward(bundles, np.zeros((1, 2), "i4"), np.zeros(24, "f4"), out)
    with pytest.raises(ValueError, match="finite bundles"):
        rays.add_back(bundles * np.nan, out, np.zeros((2, 3, 4), "f4"), 0)
    with pytest.raises(ValueError, match="not a part of the grid"):
        rays.add_back(bundles, out, np.zeros((2, 3, 4), "f4"), 1)
