"""Each kernel against the oracle, against the others, and against itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import emitomo
from conftest import thorough
from emitomo import (
    Detector,
    Grid,
    Orbit,
    PinholeCollimator,
    SpectGeometry,
    SpectProjector,
    _kernels,
)
from oracle import system_matrix
from scenes import (
    GRID,
    PHANTOM,
    assert_close,
    dense_matrix,
    parallel_geometry,
    random_model,
    random_scene,
    small_geometry,
)

seeds = st.integers(0, 2**32)


@thorough
@settings(max_examples=25)
@given(seeds)
def test_matches_the_oracle_for_any_pose_and_size(kernel, seed):
    geometry, grid, random = random_scene(seed)
    support = random.random(grid.shape) < random.choice([0.6, 1])
    support.flat[0] = True
    matrix = system_matrix(geometry, grid)
    image, data = random.random(grid.shape), random.random(geometry.shape)
    projector = SpectProjector(geometry, grid, blur=False, support=support)
    assert projector.kernel == kernel
    assert_close(projector.forward(image), matrix @ (image * support).ravel())
    assert_close(projector.adjoint(data), matrix.T @ data.ravel() * support.ravel())


@pytest.mark.parametrize("rows_per_voxel", [0.03, 0.2, 0.26, 1 / 3, 0.4, 0.5, 0.7, 0.9, 1, 1.1, 3])
def test_matches_the_oracle_at_any_spacing_along_an_upright_line(kernel, rows_per_voxel):
    grid = Grid.centred((1, 1, 271), (0.1, 0.1, rows_per_voxel))
    geometry = SpectGeometry(
        Orbit.circular(1, radius_mm=256),
        PinholeCollimator(focal_length_mm=256, diameter_mm=1),
        Detector(shape=(201, 3), pixel_mm=1),
    )
    random = np.random.default_rng(1)
    image, data = random.random(grid.shape), random.random(geometry.shape)
    matrix, projector = (
        system_matrix(geometry, grid),
        SpectProjector(geometry, grid, blur=False, support=image > -1),
    )
    assert_close(projector.forward(image), matrix @ image.ravel(), 1e-4)
    assert_close(projector.adjoint(data), matrix.T @ data.ravel(), 1e-4)


@pytest.mark.parametrize("voxel_mm", [0.9, 4.0], ids=["whole voxels", "split voxels"])
def test_dense_forward_and_adjoint_are_transposes(kernel, voxel_mm):
    grid = Grid.centred((3, 4, 5), voxel_mm)
    geometry = SpectGeometry(
        [Orbit.circular(3, radius_mm=30, start_deg=10, tilt_deg=tilt) for tilt in (0, 45)],
        PinholeCollimator(focal_length_mm=40, diameter_mm=1),
        Detector(shape=(6, 7), pixel_mm=2),
    )
    projector = SpectProjector(geometry, grid, blur=False, support=np.ones(grid.shape), threads=1)
    assert_close(dense_matrix(projector), system_matrix(geometry, grid).toarray(), 1e-5)


@pytest.mark.parametrize("rays", [None, 3])
@pytest.mark.parametrize("geometry", [small_geometry(1), parallel_geometry(2, tilt_deg=20)])
def test_dense_matrices_with_blur_and_attenuation_are_transposes(kernel, geometry, rays):
    grid = Grid.centred((3, 4, 5), 1.4)
    crystal = {"crystal_thickness_mm": 5, "crystal_attenuation_per_mm": 0.3}
    detector = Detector(shape=(6, 7), pixel_mm=1.5, offset_mm=(2, -1), **crystal)
    mu = emitomo.Image(np.random.default_rng(0).random(grid.shape), grid, unit="1/cm")
    projector = SpectProjector(
        geometry.replace(detector=detector), grid, mu=mu, rays=rays, support=mu, threads=1
    )
    assert dense_matrix(projector).any(axis=0).all()


@thorough
@settings(max_examples=60)
@given(seeds)
def test_every_model_has_its_adjoint_and_agrees_with_the_portable_kernel(kernel, seed):
    geometry, grid, options, random = random_model(seed)
    image, data = random.random(grid.shape), random.random(geometry.shape)
    projector = SpectProjector(geometry, grid, **options)
    forward, back = projector.forward(image), projector.adjoint(data)
    assert np.vdot(forward, data) == pytest.approx(np.vdot(image, back), rel=1e-5, abs=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EMITOMO_KERNEL", "portable")
        assert_close(forward, SpectProjector(geometry, grid, **options).forward(image), 2e-4)


@thorough
@settings(max_examples=30)
@given(seeds)
def test_same_bits_for_any_threads(kernel, seed):
    geometry, grid, options, random = random_model(seed)
    image, data = random.random(grid.shape), random.random(geometry.shape)
    one, *others = (SpectProjector(geometry, grid, **options, threads=n) for n in (1, 2, 3, 13))
    for other in others:
        assert np.array_equal(one.forward(image), other.forward(image))
        assert np.array_equal(one.forward(image)[[5]], other.forward(image, views=[5]))
        assert np.array_equal(one.adjoint(data), other.adjoint(data))


@thorough
@settings(max_examples=25)
@given(seeds)
def test_sparse_input_gives_nothing_negative(kernel, seed):
    geometry, grid, options, random = random_model(seed)
    projector = SpectProjector(geometry, grid, **options)
    assert projector.forward(random.random(grid.shape) ** 60).min() >= 0
    assert projector.adjoint(random.random(geometry.shape) ** 60).min() >= 0


@thorough
def test_reconstruction_agrees_with_every_other_kernel(kernel, monkeypatch):
    scan = emitomo.simulate.spect_scan(PHANTOM, small_geometry(), total_counts=1e6)
    ours = emitomo.osem(scan, grid=GRID, threads=1)
    assert np.array_equal(ours.data, emitomo.osem(scan, grid=GRID, threads=5).data)
    for other in emitomo.available_kernels():
        monkeypatch.setenv("EMITOMO_KERNEL", other)
        theirs = emitomo.osem(scan, grid=GRID)
        assert theirs.record["kernel"] == other
        assert_close(ours.data, theirs.data)


def test_what_lies_outside_the_support_is_never_used(kernel):
    projector = SpectProjector(small_geometry(3), GRID, support=PHANTOM.image(GRID))
    image = np.where(projector.support, 1, np.nan)
    assert np.array_equal(projector.forward(image), projector.forward(projector.support))


@thorough
def test_more_views_than_one_call_takes(kernel):
    geometry, grid = small_geometry(_kernels.MAX_BATCH + 7), Grid.centred(3, 1.0)
    data = np.random.default_rng(2).random(geometry.shape)
    back = SpectProjector(geometry, grid, blur=False, support=np.ones(grid.shape)).adjoint(data)
    assert_close(back, system_matrix(geometry, grid).T @ data.ravel())


def test_denormals_are_flushed_only_inside_kernels(kernel):
    projector = SpectProjector(small_geometry(2), GRID, threads=1)
    assert not projector.forward(np.full(GRID.shape, 1e-40)).any()
    assert np.float32(1e-38) / np.float32(100) > 0


@pytest.fixture
def binding():
    support, responses = np.full((2, 3, 2), (0, 4), np.int32), np.ones((1, 5, 6), np.float32)
    exposures = np.zeros(1, _kernels.EXPOSURE)
    exposures[["near_depth", "columns", "rows"]] = (1, (0, 6), (0, 5))
    arrays = {"image": np.ones((2, 3, 4), "f4"), "projections": np.ones((1, 5, 6), "f4")}
    taps = np.zeros(_kernels.PADDING, "f4")
    kernel = _kernels.VoxelKernel(support, 4, responses, taps, 1, emitomo.active_kernel(), 2)
    return kernel, {"exposures": exposures, **arrays}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("image", None),
        ("image", np.ones((2, 3, 4))),
        ("image", np.ones((2, 3, 5), "f4")),
        ("image", np.ones((2, 3, 8), "f4")[..., ::2]),
        ("projections", np.ones((2, 5, 6), "f4")),
        ("projections", np.ones((1, 6, 5), "f4")),
        ("projections", np.broadcast_to(np.float32(0), (1, 5, 6))),
        ("exposures", np.zeros(0, _kernels.EXPOSURE)),
        ("exposures", np.zeros(19)),
    ],
)
def test_bindings_refuse_wrong_arrays(binding, name, value):
    kernel, arguments = binding
    kernel.forward(**arguments)
    with pytest.raises((ValueError, TypeError)):
        kernel.forward(**arguments | {name: value})


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("projection", 1), ("response", -1), ("rows", (0, 6)), ("columns", (3, 2))),
        *(("depth", np.nan), ("blur_radius", 1), ("blur_radius", 2)),
    ],
)
def test_bindings_refuse_wrong_exposures(binding, field, value):
    kernel, arguments = binding
    arguments["exposures"][field] = value
    with pytest.raises(ValueError, match="exposure"):
        kernel.back(arguments["exposures"], arguments["projections"], arguments["image"], 0, False)


def test_an_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("EMITOMO_KERNEL", "sse9")
    with pytest.raises(emitomo.InputError, match=r"EMITOMO_KERNEL=sse9 .*portable"):
        emitomo.active_kernel()
