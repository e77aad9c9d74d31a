"""The PET projectors against a slow oracle, against each other, and against themselves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import emitomo
from conftest import slow, thorough
from emitomo import (
    CrystalScanner,
    Events,
    Grid,
    ListModeScan,
    RingScanner,
    SinogramLayout,
    SinogramProjector,
)
from emitomo._core.filtering import Filter
from emitomo._pet.layout import bins_of_pairs
from pet_scenes import GRID, SCANNER, SPOTS, crystal_pairs, line_integral
from scenes import assert_close, dense_matrix

seeds = st.integers(0, 2**32)


def random_case(seed, *, in_step):
    """Rings of any number, and a grid that is turned, off centre, and too long or short."""
    random = np.random.default_rng(seed)
    rings, around = int(random.choice([1, 2, 5, 19, 37])), 4 * int(random.integers(2, 7))
    scanner = RingScanner(
        rings=rings,
        crystals_per_ring=around,
        radius_mm=60,
        ring_pitch_mm=2,
        view_offset_deg=random.uniform(-90, 90),
    )
    height = 2 / random.integers(2, 5) if in_step else random.uniform(0.4, 3)
    shape = [*random.integers(1, 40, 2), random.integers(1, 3 * rings / height + 2)]
    voxel = [*random.uniform(0.7, 1.8, 2), height]
    axes = random.choice(["LPI", "RAS", "PLI", "ALS"])
    grid = Grid.centred(shape, voxel, axes=axes, centre_mm=random.normal(0, 2, 3))
    layout = SinogramLayout(
        scanner,
        span=1 if in_step else int(random.choice([1, 2, 3, 7])),
        mash=1 if in_step else int(random.choice([1, 2])),
        max_ring_difference=int(random.integers(rings)),
        bins=int(random.integers(1, around // 2)),
    )
    return layout, grid, random


def events_projector(scanner, pairs, grid, **options):
    """And the pairs in its own order."""
    scan = ListModeScan(
        Events(*np.transpose(pairs)), scanner, resolution_mm=options.pop("resolution_mm", 0)
    )
    return scan.projector(grid, **options), scan._loaded[0].swapaxes(0, 1)


@thorough
@settings(max_examples=30)
@given(seeds)
def test_sinograms_match_the_oracle(kernel, seed):
    layout, grid, random = random_case(seed, in_step=True)
    image, places = random.random(grid.shape), layout.scanner.positions_mm
    sinograms = SinogramProjector(layout, grid, support=image > -1).forward(image)
    bins = list(crystal_pairs(layout).items())
    for number in random.integers(len(bins), size=60):
        index, ((a, b),) = bins[number]
        expected = line_integral(image, grid, places[a], places[b])
        assert sinograms[index] == pytest.approx(expected, rel=1e-3, abs=1e-3)


@settings(max_examples=15)
@given(seeds)
def test_events_match_the_oracle_between_crystals_anywhere(kernel, seed):
    random = np.random.default_rng(seed)
    places = random.uniform(-1, 1, (30, 3)) * (25, 25, 2)  # some lie within the image
    grid = Grid.centred(random.integers(1, 30, 3), random.uniform(1, 2, 3))
    image = random.random(grid.shape)
    pairs = [
        (a, b)
        for a, b in random.integers(30, size=(300, 2))
        if np.hypot(*(places[a] - places[b])[:2]) > 12
    ]
    projector, dealt = events_projector(CrystalScanner(places), pairs, grid, support=image > -1)
    expected = [
        a != b and line_integral(image, grid, places[a], places[b]) for a, b in dealt.reshape(-1, 2)
    ]
    assert_close(projector.forward(image), np.array(expected, float), 1e-4)


@thorough
@settings(max_examples=30)
@given(seeds, st.booleans())
def test_any_model_has_its_adjoint_and_the_same_bits_in_any_parts(kernel, seed, listed):
    layout, grid, random = random_case(seed, in_step=False)
    support = random.random(grid.shape) < random.choice([0.5, 1])
    support.flat[0] = True
    options = {"support": support, "resolution_mm": random.choice([0, 1]) * random.uniform(0, 5, 3)}
    pairs = random.integers(len(layout.scanner), size=(700, 2))
    with pytest.warns(emitomo.EmitomoWarning) if listed else np.errstate():
        one, *others = (
            events_projector(layout.scanner, [*pairs, *[(0, 0)] * 9], grid, **options, threads=n)[0]
            if listed
            else SinogramProjector(layout, grid, **options, threads=n)
            for n in (1, 2, 7)
        )
    image, data = random.random(grid.shape) ** 20, random.random(one.data_shape) ** 20
    forward, back = one.forward(image), one.adjoint(data)
    assert min(forward.min(), back.min()) >= 0
    assert not back[~support].any()
    assert np.vdot(forward, data) == pytest.approx(np.vdot(image, back), rel=1e-4, abs=1e-9)
    for other in others:
        assert np.array_equal(forward, other.forward(image))
        assert np.array_equal(back, other.adjoint(data))
    first = random.integers(len(image))
    slab = np.empty_like(back[first : first + 3])
    one._adjoint(data.astype("f4"), np.arange(len(data)), slab, first)
    assert np.array_equal(slab, back[first : first + 3])


def test_dense_forward_and_adjoint_are_transposes(kernel):
    scanner = RingScanner(rings=3, crystals_per_ring=12, radius_mm=12, ring_pitch_mm=3)
    grid = Grid.centred((4, 5, 4), (2.5, 2, 1.9))
    projector = SinogramProjector(
        SinogramLayout(scanner, span=3), grid, resolution_mm=2, support=np.ones(grid.shape)
    )
    assert dense_matrix(projector).any(axis=0).all()


@thorough
@pytest.mark.parametrize("voxel_mm", [(3.4, 3.3, 3.5), slow((1.5, 1.6, 1.3)), slow((3, 3, 5))])
@pytest.mark.parametrize(
    "options", [{}, {"span": 3, "mash": 2}, {"span": 2, "bin_mm": 3, "bins": 50}], ids=str
)
def test_a_ball_projects_to_its_chords_at_any_voxel_size(options, voxel_mm):
    layout, centre = SinogramLayout(SCANNER, **options), np.array([21, -13, 2])
    grid = Grid.centred(np.ceil(np.divide((100, 100, 50), voxel_mm)).astype(int), voxel_mm)
    x, y, z = grid.coordinates()
    ball = np.exp(-((x - 21) ** 2 + (y + 13) ** 2 + (z - 2) ** 2) / (2 * 7**2))
    sinograms = SinogramProjector(layout, grid).forward(ball)
    for index, pairs in list(crystal_pairs(layout).items())[::13]:
        a, b = SCANNER.positions_mm[np.transpose(pairs)].mean(axis=1)
        if layout.bin_mm:
            angle, offset = np.radians(11 + 3.75 * index[0]), 3 * (index[2] - 25)
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            a[:2], b[:2] = (turn @ (offset, side * np.sqrt(110**2 - offset**2)) for side in (-1, 1))
        miss = np.linalg.norm(np.cross(centre - a, b - a)) / np.linalg.norm(b - a)
        assert sinograms[index] / (7 * np.sqrt(2 * np.pi)) == pytest.approx(
            np.exp(-(miss**2) / 98), abs=0.08
        )


@thorough
@pytest.mark.parametrize(
    "options",
    [{}, {"span": 3, "mash": 2, "bins": 20}, {"span": 2, "max_ring_difference": 4}],
    ids=str,
)
def test_each_pair_of_crystals_has_its_bin_either_way_round(options):
    layout = SinogramLayout(SCANNER, **options)
    expected = np.full((len(SCANNER),) * 2, -1)
    for index, pairs in crystal_pairs(layout).items():
        a, b = np.transpose(pairs)
        expected[a, b] = expected[b, a] = np.ravel_multi_index(index, layout.shape)
    assert np.array_equal(bins_of_pairs(layout, *np.indices(expected.shape)), expected)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 40), (20, 21, 5)])
def test_the_resolution_is_a_gaussian_that_is_mirrored_at_the_sides(kernel, shape):
    grid, image = Grid.centred(shape, (1, 2, 0.5)), np.random.default_rng(0).random(shape, "f4")
    expected = ndimage.gaussian_filter(image, np.divide(12 / 2.3548, grid.voxel_mm))
    assert_close(Filter(grid, 12, kernel, 2)(image), expected, 0.01)


def test_the_metz_filter_has_its_transfer_function():
    grid, point = Grid.centred((201, 1, 1), 1), np.zeros((201, 1, 1), "f4")
    point[100] = 1
    gain = np.abs(np.fft.rfft(Filter(grid, (14, 0, 0), "portable", 1, power=2)(point).ravel()))
    gaussian = np.exp(-2 * (np.pi * 14 / 2.3548 * np.fft.rfftfreq(201)[:15]) ** 2)
    np.testing.assert_allclose(gain[:15], (1 - (1 - gaussian**2) ** 3) / gaussian, atol=0.02)


def test_a_grid_that_lies_across_the_rings_is_refused():
    with pytest.raises(emitomo.GeometryError, match="third axis"):
        SinogramProjector(SinogramLayout(SCANNER), SPOTS.image(GRID).reoriented("SAL").grid)
