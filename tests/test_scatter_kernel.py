"""The kernel of single scatter, against Watson's sum written out."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from emitomo import _kernels
from scenes import assert_close

RANDOM = np.random.default_rng(3)
MU, ACTIVITY = (np.float32(scale) * RANDOM.random((9, 11, 7), "f4") for scale in (0.1, 5))
POINTS = (RANDOM.random((70, 4)) * (6, 8, 4, 1) + (1, 1, 1, 0)).astype("f4")
_TURNS = RANDOM.uniform(0, 2 * np.pi, 32)
_OUTWARD = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)])
DETECTORS = np.column_stack([14 * _OUTWARD + (4, 5), RANDOM.uniform(0, 6, 32), _OUTWARD]).astype(
    "f4"
)
COSINES = np.linspace(-1, 1, 65)
CHANCES, HARDER = np.maximum(COSINES + 0.3, 0) ** 2, 1.4 - 0.4 * COSINES
ANGLES = np.column_stack([p for v in (CHANCES, HARDER) for p in (v, np.diff(v, append=v[-1]))])
STEP = 2.5
_OFFSETS = np.arange(16) - 7 - (np.arange(8)[:, None] + 0.5) / 8
TAPS = np.exp(-(_OFFSETS**2) / 2) / np.sqrt(2 * np.pi)


def run(kernel, times=0, threads=2):
    timing = (times, STEP, TAPS.astype("f4")) if times else None
    arrays = MU, ACTIVITY, POINTS, DETECTORS, ANGLES.astype("f4")
    return _kernels.single_scatter(*arrays, timing, kernel, threads)


def watson():
    """[a, b], and the mean of (a's path less b's) / 2."""
    total, moment, along = np.zeros((32, 32)), np.zeros((32, 32)), np.arange(20) + 0.5
    for *place, weight in POINTS:
        lengths = np.linalg.norm(ways := DETECTORS[:, :3] - place, axis=1)
        ways /= lengths[:, None]
        samples = (place + along[:, None, None] * ways).T
        depths, emitted = (map_coordinates(v, samples, order=1) for v in (MU, ACTIVITY))
        solid, depths = (ways[:, :2] * _OUTWARD).sum(axis=1) / lengths**2, depths.sum(axis=1)
        chances, harder = (np.interp(-ways @ ways.T, COSINES, v) for v in (CHANCES, HARDER))
        pairs = (
            weight * np.outer(solid * np.exp(-depths), solid) * chances * np.exp(-harder * depths)
        )
        total += pairs * emitted.sum(axis=1)[:, None]
        halves = (lengths[:, None] - lengths) / 2
        moment += pairs * (halves * emitted.sum(axis=1)[:, None] - (emitted @ along)[:, None])
    return total, moment


def test_it_is_watsons_sum(kernel):
    assert_close(run(kernel)[..., 0], watson()[0], 1e-4)


@pytest.mark.parametrize("times", [16, 32])
def test_its_time_bins_add_up_and_lie_where_the_paths_put_them(kernel, times):
    (total, moment), pairs = watson(), run(kernel, times)
    assert_close(pairs.sum(axis=2), total, 1e-3)
    assert_close(pairs @ (((times - 1) / 2 - np.arange(times)) * STEP), moment, 0.01)


@pytest.mark.parametrize("times", [0, 16])
def test_any_number_of_threads_gives_the_same_bits(kernel, times):
    assert np.array_equal(run(kernel, times, 1), run(kernel, times, 3))
