"""The priors, against a slow oracle, finite differences and PETRIC's own figures."""

import itertools
import pickle

import numpy as np
import pytest

from emitomo import Grid, Image, InputError
from emitomo.priors import Bowsher, Prior, Quadratic, RelativeDifference

STEPS = [step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)]
VOXEL_MM = (2.0, 3.0, 1.25)
KINDS = ["quadratic", "relative", "guided quadratic", "guided relative"]
METHODS = ("value", "gradient", "hessian_diagonal")


def neighbour(array, step):
    """NaN beyond the image."""
    bordered = np.pad(np.asarray(array, float), 1, constant_values=np.nan)
    return bordered[tuple(slice(1 + s, 1 + s + n) for s, n in zip(step, array.shape, strict=True))]


def bowsher_weights(guide, count):
    differences = np.array([np.abs(neighbour(guide, step) - guide) for step in STEPS])
    closer = (differences[:, None] < differences[None]).sum(axis=0)
    chosen = dict(zip(STEPS, 1.0 * (closer < count), strict=True))
    return {s: (chosen[s] + neighbour(chosen[tuple(-n for n in s)], s)) / 2 for s in STEPS}


def oracle(kind, x, kappa, guide, gamma=1.5, epsilon=0.05):
    x = np.asarray(x, float)
    chosen = bowsher_weights(guide, 5) if "guided" in kind else dict.fromkeys(STEPS, 1)
    totals = np.zeros((3, *x.shape))
    for step in STEPS:
        weight = VOXEL_MM[0] / np.linalg.norm(np.multiply(step, VOXEL_MM)) * chosen[step]
        y = neighbour(x, step)
        d = x - y
        terms = [d**2 / 4, d, np.ones_like(d)]
        if "relative" in kind:
            s = x + y + gamma * abs(d) + epsilon
            slope = d * (x + 3 * y + gamma * abs(d) + 2 * epsilon) / s**2
            terms = [d**2 / s / 2, slope, 2 * (2 * y + epsilon) ** 2 / s**3]
        totals += np.nan_to_num(weight * kappa * neighbour(kappa, step) * np.array(terms))
    return totals[0].sum(), totals[1], totals[2]


def make(kind, kappa, guide):
    options = {"kappa": kappa, "voxel_mm": VOXEL_MM}
    if "relative" in kind:
        options |= {"gamma": 1.5, "epsilon": 0.05}
    if "guided" in kind:
        potential = "quadratic" if "quadratic" in kind else "relative_difference"
        return Bowsher(guide, neighbours=5, potential=potential, **options)
    return (RelativeDifference if "relative" in kind else Quadratic)(**options)


def arrays(shape, holes=True):
    """An image whose rows start and end in runs of zeros, a kappa, and a guide with ties."""
    random = np.random.default_rng(1)
    image, kappa = random.uniform(0.2, 2, (2, *shape)).astype(np.float32)
    if holes and shape[2] > 2:
        first, end = random.integers(-shape[2] // 3, shape[2], (2, *shape[:2], 1))
        k = np.arange(shape[2])
        image *= (k >= first) & (k < end + shape[2] // 3)
    return image, kappa, random.integers(0, 30, shape)


def results(prior, image):
    return [getattr(prior, method)(image) for method in METHODS]


def assert_close(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6 * np.abs(theirs).max())


def assert_same_bits(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert np.asarray(ours).tobytes() == np.asarray(theirs).tobytes()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kernel_equals_the_oracle_on_any_shape(kind, kernel):
    tiny = [(1, 1, 1), (2, 1, 1), (1, 2, 1), (1, 1, 2), (2, 2, 2), (3, 1, 7)]
    for shape in [*tiny, (2, 3, 15), (3, 2, 16), (2, 5, 17), (7, 6, 45)]:
        image, kappa, guide = arrays(shape)
        for given, meant in ((kappa, kappa), (None, np.ones(shape))):
            found = results(make(kind, given, guide), image)
            assert_close(found, oracle(kind, image, meant, guide))
    assert [type(found[0]), found[1].dtype, found[2].dtype] == [float, np.float32, np.float32]


def test_a_lone_voxel_reaches_its_neighbours_wherever_it_is(kernel):
    _, kappa, guide = arrays((3, 3, 37))
    for k in range(37):
        image = np.zeros(kappa.shape)
        image[1, 1, k] = 1
        found = results(make("relative", kappa, guide), image)
        assert_close(found, oracle("relative", image, kappa, guide))


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_equal_finite_differences(kind):
    image, kappa, guide = arrays((3, 4, 3), holes=False)
    prior = make(kind, kappa, guide)
    slopes, curvatures = np.zeros((2, *image.shape))
    for index in np.ndindex(image.shape):
        step = np.zeros_like(image)
        step[index] = 2**-9
        slopes[index] = (prior.value(image + step) - prior.value(image - step)) * 2**8
        change = prior.gradient(image + step) - prior.gradient(image - step)
        curvatures[index] = change[index] * 2**8
    np.testing.assert_allclose(prior.gradient(image), slopes, atol=2e-3 * abs(slopes).max())
    np.testing.assert_allclose(prior.hessian_diagonal(image), curvatures, rtol=5e-3)


def test_the_relative_difference_is_petrics(data, kernel):
    with np.load(data / "rdp-petric" / "problem.npz") as stored:
        image, kappa = stored["initial"].T, stored["kappa"].T
        expected = [stored[f"prior_{method}"].T for method in METHODS]
    prior = RelativeDifference(kappa=kappa).prepared(Grid.centred(image.shape, 4), image.max())
    assert_close(results(prior, image), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_threads_and_slabs_give_the_same_bits(kind, kernel):
    image, kappa, guide = arrays((9, 7, 41))
    grid = Grid.centred(image.shape, VOXEL_MM)
    prior = make(kind, Image(kappa, grid), Image(guide, grid))
    whole = results(prior.prepared(grid, 2, threads=1), image)
    for threads in (2, 4, 11):
        assert_same_bits(results(prior.prepared(grid, 2, threads=threads), image), whole)
    for first, end in ((0, 1), (1, 4), (4, 5), (5, 9)):
        low, high = max(first - prior.reach, 0), min(end + prior.reach, 9)
        slab = results(prior.prepared(grid, 2).of_planes(low, high), image[low:high])
        own = [each[first - low : end - low] for each in slab[1:]]
        assert_same_bits(own, [each[first:end] for each in whole[1:]])


@pytest.mark.parametrize("epsilon", [0, 0.01])
@pytest.mark.parametrize("scale", [2.0**-50, 2.0**50])
def test_a_power_of_two_scales_the_results_exactly(scale, epsilon, kernel):
    image, kappa, _ = arrays((4, 5, 19))
    value, gradient, hessian = results(RelativeDifference(epsilon=epsilon, kappa=kappa), image)
    scaled = results(RelativeDifference(epsilon=epsilon * scale, kappa=kappa), image * scale)
    assert all(np.isfinite(each).all() for each in scaled)
    assert_same_bits(scaled, [value * scale, gradient, hessian / scale])


def test_zero_negative_and_nan_voxels(kernel):
    prior = RelativeDifference()
    assert not any(np.any(each) for each in results(prior, np.zeros((3, 4, 5))))
    image = arrays((4, 5, 19))[0] - 0.5
    assert_same_bits(results(prior, image), results(prior, image.clip(0)))
    assert Quadratic().value(image) == pytest.approx(Quadratic().value(image + 1))
    image[1, 2, 3] = np.nan
    assert np.isnan(prior.value(image))
    assert np.isnan(prior.gradient(image)[1, 2, 3])


def test_the_voxel_size_is_the_given_one_or_the_grids_or_cubic():
    image = arrays((4, 5, 6))[0]
    grid = Grid.centred(image.shape, VOXEL_MM)
    sized, cubic = Quadratic(voxel_mm=VOXEL_MM).value(image), Quadratic(voxel_mm=7).value(image)
    assert sized != pytest.approx(cubic, rel=0.01)
    assert Quadratic().value(Image(image, grid)) == sized
    assert Quadratic().prepared(grid, 1).value(image) == sized
    assert Quadratic(kappa=Image(np.ones(grid.shape), grid)).value(image) == sized
    assert Quadratic().value(np.asfortranarray(image, float)) == cubic
    assert Quadratic(voxel_mm=1).prepared(grid, 1).value(Image(image, grid)) == cubic


def test_preparing_settles_a_copy():
    grid, kappa = Grid.centred((2, 3, 4), 2), np.ones((2, 3, 4), np.float32)
    prior = RelativeDifference(kappa=kappa)
    kappa[:] = 5
    prepared = pickle.loads(pickle.dumps(prior.prepared(grid, 500)))
    assert repr(prior) == "RelativeDifference(gamma=2.0, kappa=<2 x 3 x 4>)"
    assert (prepared.epsilon, prepared.voxel_mm, prepared.kappa.max()) == (0.5, (2, 2, 2), 1)
    assert repr(Bowsher(kappa)).startswith("Bowsher(guide=<2 x 3 x 4>, neighbours=4, potential=")
    assert RelativeDifference(epsilon=0).prepared(grid, 500).epsilon == 0
    with pytest.raises(InputError, match="gamma cannot be assigned"):
        prior.gamma = 1


def test_bowsher_does_not_smooth_across_the_guides_edge():
    i, j, _ = np.indices((8, 9, 7))
    organ = (i >= 3) & (j < 5)
    guide = 100 * organ + np.random.default_rng(0).normal(size=organ.shape)
    assert not Bowsher(guide).gradient(1 + 3 * organ).any()
    assert RelativeDifference().gradient(1 + 3 * organ).any()
    assert Bowsher(guide).gradient(1 + 3 * (i >= 5)).any()


def test_a_flat_guide_favours_no_direction():
    image = arrays((4, 5, 6))[0]
    assert_close(
        results(Bowsher(np.ones(image.shape)), image), results(RelativeDifference(), image)
    )


def test_a_guide_and_a_kappa_are_resampled():
    image, kappa, guide = arrays((4, 5, 6))
    grid = Grid.centred(image.shape, VOXEL_MM)
    finer = Grid.centred((8, 10, 12), np.divide(VOXEL_MM, 2))
    fine_guide = Image(np.kron(guide, np.ones((2, 2, 2))), finer).reoriented("SAR")
    prior = make("guided relative", Image(kappa, grid).reoriented("RAS"), fine_guide)
    expected = oracle("guided relative", image, kappa, guide)
    # On its own grid, each voxel chooses its 7 equals. That choice must not be kept for the next.
    assert prior.value(fine_guide) == 0
    assert_close(results(prior, Image(image, grid)), expected)
    assert_close(results(prior.prepared(grid, 1), image), expected)


def test_a_users_prior_needs_three_methods():
    class Energy(Prior):
        value = gradient = hessian_diagonal = staticmethod(np.square)

    prior = Energy()
    assert prior.prepared(Grid.centred(2, 1), 1, threads=1).of_planes(0, 1) is prior
    assert prior.reach is None
    with pytest.raises(TypeError, match="abstract"):
        Prior()


CUBE, GRID = np.ones((3, 3, 3)), Grid.centred(3, 1)
FAR_AWAY = Image(CUBE, Grid.centred(3, 1, centre_mm=50))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RelativeDifference(gamma=-1), "gamma must not be negative"),
        (lambda: RelativeDifference(epsilon=np.nan), "epsilon must be finite"),
        (lambda: Quadratic(voxel_mm=(1, 0, 1)), "voxel_mm must be positive"),
        (lambda: Quadratic(kappa=-CUBE), "kappa must not be negative"),
        (lambda: Quadratic(kappa=CUBE).value(CUBE[:2]), "kappa has 3 x 3 x 3 voxels"),
        (lambda: Quadratic(kappa=CUBE).of_planes(1, 4), "planes 1:4"),
        (lambda: Quadratic().gradient(CUBE[0]), "3D array"),
        (lambda: Quadratic().prepared(GRID, np.inf), "peak must be finite"),
        (lambda: Quadratic().prepared(CUBE, 1), "grid must be a Grid"),
        (lambda: Bowsher(None), "guide must be an Image"),
        (lambda: Bowsher(CUBE * np.nan), "guide must be finite"),
        (lambda: Bowsher(CUBE[:2]).prepared(GRID, 1), "guide has 2 x 3 x 3 voxels"),
        (lambda: Bowsher(FAR_AWAY).prepared(GRID, 1), "check its position"),
        (lambda: Bowsher(CUBE, neighbours=27), "at most 26"),
        (lambda: Bowsher(CUBE, potential="huber"), "potential must be"),
        (lambda: Bowsher(CUBE, potential="quadratic", gamma=1), "no effect"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
