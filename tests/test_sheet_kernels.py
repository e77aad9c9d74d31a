"""The kernels by sheets on small and awkward scenes. test_sheets.py has their accuracy."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from conftest import thorough
from emitomo import Grid, Image, SpectProjector, _kernels
from emitomo._core.projector import engine_of
from scenes import (
    GRID,
    PHANTOM,
    assert_close,
    dense_matrix,
    parallel_geometry,
    random_orbits,
    small_geometry,
)

seeds = st.integers(0, 2**32)
pytestmark = pytest.mark.filterwarnings("ignore:.*`sheets` has no effect")


def scene(seed):
    geometry, grid, options, random = random_orbits(seed)
    projector = SpectProjector(geometry, grid, **options, threads=1)
    assume(engine_of(projector).method == "sheets")
    return projector, options, random


@thorough
@settings(max_examples=60)
@given(seeds)
def test_the_adjoint_is_exact_and_every_instruction_set_agrees(kernel, seed):
    projector, options, random = scene(seed)
    image, data = random.random(projector.grid.shape), random.random(projector.data_shape)
    forward, back = projector.forward(image), projector.adjoint(data)
    assert np.vdot(forward, data) == pytest.approx(np.vdot(image, back), rel=1e-5, abs=0)
    assert min(projector.forward(image**60).min(), projector.adjoint(data**60).min()) >= 0
    assert not back[~projector.support].any()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EMITOMO_KERNEL", "portable")
        portable = SpectProjector(projector.geometry, projector.grid, **options)
    # A line within rounding of a phase's edge may fall on either side.
    assert_close(forward, portable.forward(image), 0.01)


@thorough
@settings(max_examples=30)
@given(seeds)
def test_any_threads_views_and_slabs_give_the_same_bits(kernel, seed):
    one, options, random = scene(seed)
    image, data = random.random(one.grid.shape), random.random(one.data_shape, np.float32)
    forward, back = one.forward(image), one.adjoint(data)
    for threads in (2, 13):
        other = SpectProjector(one.geometry, one.grid, **options, threads=threads)
        first, end = np.sort(random.choice(len(back) + 1, 2, replace=False))
        slab = np.full_like(back[first:end], np.nan)
        engine_of(other).back(data, np.arange(6), slab, first)
        assert np.array_equal(slab, back[first:end])
        assert np.array_equal(other.forward(image, views=[4, 0, 5]), forward[[4, 0, 5]])
        assert np.array_equal(other.adjoint(data), back)


@pytest.mark.parametrize("geometry", [small_geometry(1), parallel_geometry(2, tilt_deg=20)])
def test_dense_matrices_with_blur_and_attenuation_are_transposes(kernel, geometry):
    grid = Grid.centred((3, 4, 5), 1.4)
    geometry = geometry.replace(
        detector=type(geometry.detectors[0])(shape=(6, 7), pixel_mm=1.5, offset_mm=(2, -1))
    )
    mu = Image(np.random.default_rng(0).random(grid.shape), grid, unit="1/cm")
    projector = SpectProjector(geometry, grid, mu=mu, sheets=True, support=mu, threads=1)
    assert dense_matrix(projector).any(axis=0).all()


def test_what_lies_outside_the_support_is_never_used(kernel):
    support = PHANTOM.image(GRID)
    projector = SpectProjector(small_geometry(3), GRID, support=support, sheets=True)
    image = np.where(projector.support, 1, np.nan)
    assert np.array_equal(projector.forward(image), projector.forward(projector.support))


@pytest.mark.parametrize(
    ("records", "field", "value"),
    [
        ("exposures", "sheets", 10**6),
        ("exposures", "column", np.nan),
        ("sheets", "resampling", -1),
        ("sheets", "splat_taps", 99),
        ("layers", "rows", (0, 999)),
        ("layers", "blur_radius", 30),
        ("patches", "columns", 999),
        ("patches", "offset", 10**7),
        ("resamplings", "width", 0),
    ],
)
def test_bindings_refuse_a_wrong_plan(records, field, value):
    sheets = SpectProjector(small_geometry(2, [0]), GRID, sheets=True)._chain
    getattr(sheets._plan, records)[field] = value
    with pytest.raises(ValueError, match=r"not|impossible"):
        _kernels.SheetKernel(sheets._packed, sheets._plan, "portable", 1)
