"""The pinhole projector against geometry and physics."""

import numpy as np
import pytest
from scipy.ndimage import center_of_mass

import emitomo
from emitomo import Detector, Grid, Orbit, PinholeCollimator, SpectGeometry, SpectProjector
from scenes import GRID, PHANTOM, small_geometry


def camera(orbit, acceptance_deg=None):
    collimator = PinholeCollimator(
        focal_length_mm=100, diameter_mm=2, acceptance_deg=acceptance_deg
    )
    return SpectGeometry(orbit, collimator, Detector(shape=(181, 201), pixel_mm=1))


def one_photon(geometry, position):
    grid = Grid.centred(1, 0.1, centre_mm=position)
    projector = SpectProjector(geometry, grid, blur=False, support=np.ones(grid.shape))
    return projector.forward(np.full(grid.shape, 1 / grid.voxel_ml))[0]


@pytest.mark.parametrize("point", [(0, 0, 0), (12, 5, 0), (-9, -20, 17), (20, 15, -18)])
def test_a_point_source_has_the_analytic_sensitivity_and_an_inverted_image(point):
    x, y, z = point
    view = one_photon(camera(Orbit.circular(1, radius_mm=50)), point)
    depth = 50 - y
    cosine = depth / np.linalg.norm([x, depth, z])
    assert view.sum() == pytest.approx(2**2 * cosine**3 / (16 * depth**2), rel=2e-4)
    assert center_of_mass(view) == pytest.approx(
        (90 - 100 * z / depth, 100 - 100 * x / depth), abs=0.01
    )


def test_the_camera_moves_from_y_towards_minus_x_and_tilts_from_y_towards_z():
    orbit = Orbit.circular(4, radius_mm=10)
    np.testing.assert_allclose(orbit.positions_mm[:2], [[0, 10, 0], [-10, 0, 0]], atol=1e-12)
    np.testing.assert_allclose(orbit.column_directions[:2], [[1, 0, 0], [0, 1, 0]], atol=1e-12)
    tilted = Orbit.circular(4, radius_mm=10, tilt_deg=30)
    np.testing.assert_allclose(tilted.positions_mm[:2], [[0, 75**0.5, 5], [-10, 0, 0]], atol=1e-12)
    np.testing.assert_allclose(tilted.row_directions, [[0, -0.5, 0.75**0.5]] * 4, atol=1e-12)


@pytest.mark.parametrize(("angle", "share"), [(27, 1), (30, 2 / 3), (34, 0)])
def test_the_acceptance_cone_has_a_soft_edge(angle, share):
    point = 50 * np.tan(np.radians(angle)) * np.array([0.6, 0, 0.8])
    orbit = Orbit.circular(1, radius_mm=50)
    limited, free = (one_photon(camera(orbit, limit), point).sum() for limit in (30, None))
    assert limited / free == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize(("tilt", "ripple"), [(0, 0.015), (45, 0.03)])
@pytest.mark.parametrize("voxel_mm", [0.8, 1, 1.5, 3, (0.4, 4, 2)])
def test_coarse_voxels_leave_no_moire(voxel_mm, tilt, ripple):
    """A uniform block, magnified 1.6 to 6 pixels a voxel, against its exact line integrals.

    These are the worst views, as planes of voxels line up with the pixels.
    """
    grid = Grid.centred(np.rint(np.divide(24, voxel_mm)).astype(int), voxel_mm)
    orbit = Orbit.circular(1, radius_mm=50, tilt_deg=tilt)
    block = np.ones(grid.shape)
    view = SpectProjector(camera(orbit), grid, blur=False, support=block).forward(block)

    z, x = np.mgrid[-90:91, -100:101] / 100
    frame = np.array([orbit.column_directions[0], orbit.outward[0], orbit.row_directions[0]])
    rays = -np.stack([x, np.ones_like(x), z], axis=-1) @ frame + 1e-12
    planes = np.sort([(side - orbit.positions_mm[0]) / rays for side in (-12, 12)], axis=0)
    depth_inside = planes[1].min(axis=-1) - planes[0].max(axis=-1)
    exact = depth_inside * 2**2 / 16 * (1 + x * x + z * z) ** -1.5 / 100**2 / 1000
    thick = depth_inside > 15
    assert np.std(view[0][thick] / exact[thick]) < ripple
    assert np.mean(view[0][thick] / exact[thick]) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(("blur", "tolerance"), [(False, 1e-4), (True, 1e-3)])
def test_the_order_and_direction_of_the_indices_do_not_matter(blur, tolerance):
    geometry, image = small_geometry(5), PHANTOM.image(GRID)
    turned = image.reoriented("SRA")
    expected, actual = (
        SpectProjector(geometry, each.grid, blur=blur, support=each).forward(each)
        for each in (image, turned)
    )
    np.testing.assert_allclose(actual, expected, atol=tolerance * expected.max())


def test_subsets_take_every_eighth_view_of_both_orbits():
    subsets = SpectProjector(small_geometry(120), GRID).subsets(8)
    assert (3 * subsets[0]).tolist() == [*range(0, 360, 24), *range(360, 720, 24)]
    uneven = SpectProjector(small_geometry(10), GRID).subsets(4)
    assert [views.tolist() for views in uneven[::3]] == [[0, 4, 8, 10, 14, 18], [3, 7, 13, 17]]


@pytest.mark.parametrize("count", [1, 3, 5, 7, 10])
def test_subsets_share_out_every_view(count):
    subsets = SpectProjector(small_geometry(5), GRID).subsets(count)
    assert sorted(np.concatenate(subsets)) == list(range(10))
    assert all(len(views) for views in subsets)


def test_the_default_support_keeps_clear_of_an_orbit_that_crosses_the_grid():
    grid = Grid.centred(60, 2.0)
    x, y, _ = grid.coordinates()
    support = SpectProjector(small_geometry(tilts=[0]), grid).support
    assert np.array_equal(support[:, :, 0], np.hypot(x, y)[:, :, 0] <= 40)
    with pytest.raises(emitomo.GeometryError, match="pinhole lies inside the support, 50 mm"):
        SpectProjector(small_geometry(tilts=[0]), grid, support_radius_mm=55)


def test_a_grid_with_its_origin_in_a_corner_gets_a_warning():
    with pytest.warns(emitomo.EmitomoWarning, match="axis misses the grid"):
        SpectProjector(small_geometry(), Grid((20, 20, 20), np.eye(4)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": np.ones((2, 2, 2))}, "shape"),
        ({"image": np.ones(GRID.shape, complex)}, "real numbers"),
        ({"image": None}, "real numbers"),
        ({"image": emitomo.Image(np.ones(GRID.shape), Grid.centred(GRID.shape, 1))}, "grid"),
        ({"views": [4]}, "from 0 to 3"),
        ({"views": [-1]}, "from 0 to 3"),
        ({"views": [0.5]}, "view numbers"),
        ({"out": np.empty((4, 40, 44))}, "float32"),
    ],
)
def test_wrong_arrays_are_refused(arguments, message):
    with pytest.raises(emitomo.InputError, match=message):
        SpectProjector(small_geometry(2), GRID).forward(
            **{"image": np.ones(GRID.shape)} | arguments
        )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Orbit.circular(0, radius_mm=5), "views"),
        (lambda: Orbit.circular(3, radius_mm=[5, 6]), "radius_mm"),
        (lambda: Orbit.circular(3, radius_mm=np.nan), "finite"),
        (lambda: Orbit([0, 5, 0], [1, 0, 0], [1, 0, 1]), "right angles"),
        (lambda: Orbit([0, 5, 0], [0, 0, 0], [0, 0, 1]), "length zero"),
        (lambda: Detector(shape=5000, pixel_mm=1), "at most"),
        (lambda: Detector(shape=4, pixel_mm=0), "pixel_mm must be positive"),
        (lambda: PinholeCollimator(focal_length_mm=10), "diameter_mm"),
        (lambda: PinholeCollimator(focal_length_mm=10, diameter_mm=1, acceptance_deg=120), "half"),
        (lambda: Grid((2, 2, 2), np.zeros((4, 4))), "invertible"),
        (lambda: Grid.centred(2, 1, axes="LRS"), "one letter from each"),
        (lambda: SpectProjector(small_geometry(), Grid.centred(10**5, 1e-4)), "GB of memory"),
    ],
)
def test_impossible_geometry_is_refused(build, message):
    with pytest.raises(emitomo.InputError, match=message):
        build()
