"""The response to a point, against photons followed one by one and against formulae."""

import numpy as np
import pytest
from scipy.integrate import quad

from emitomo import (
    Detector,
    Grid,
    InputError,
    Orbit,
    ParallelHoleCollimator,
    Pinhole,
    PinholeCollimator,
    SpectGeometry,
    SpectProjector,
    simulate,
)
from physics import photon_views
from scenes import GRID, PHANTOM, parallel_geometry, small_geometry

ORBIT = Orbit.circular(1, radius_mm=40)
CRYSTAL = {"intrinsic_fwhm_mm": 1.5, "crystal_thickness_mm": 6, "crystal_attenuation_per_mm": 0.25}


def response(geometry, point, **options):
    """To one photon from a voxel in a long line, so that there are many layers of blur."""
    grid = Grid.centred((1, 501, 1), 0.1, centre_mm=(point[0], 0, point[2]))
    image = np.zeros(grid.shape)
    image[0, round(250 + 10 * point[1])] = 1 / grid.voxel_ml
    return SpectProjector(geometry, grid, support=image > -1, **options).forward(image)[0]


def moments(view):
    """The total, the centroid and the standard deviations, in pixels."""
    places, total = np.indices(view.shape).reshape(2, -1), view.sum(dtype=float)
    mean = places @ view.ravel() / total
    return total, mean, np.sqrt((places - mean[:, None]) ** 2 @ view.ravel() / total)


@pytest.mark.parametrize("detector", [{}, CRYSTAL], ids=["ideal", "crystal"])
@pytest.mark.parametrize("point", [(0, 0, 0), (3, 20, -2), (-30, -20, 11), (14, 5, -21)])
def test_a_pinhole_blurs_as_single_photons_do(kernel, point, detector):
    geometry = SpectGeometry(
        ORBIT,
        PinholeCollimator(focal_length_mm=80, diameter_mm=2),
        Detector(shape=(150, 130), pixel_mm=(1.0, 0.8), **detector),
    )
    total, centre, widths = moments(response(geometry, point))
    expected = moments(photon_views(geometry, point, 200_000)[0])
    assert total == pytest.approx(expected[0], rel=0.01)
    assert centre == pytest.approx(expected[1], abs=0.15)
    assert widths == pytest.approx(expected[2], rel=0.08)  # half a layer of blur


def test_overlapping_pinholes_add_up():
    holes = [
        Pinhole(diameter_mm=d, offset_mm=(x, 1, -x / 2)) for d, x in ((0.6, -1), (1, 0.5), (0.8, 6))
    ]
    geometry = SpectGeometry(
        ORBIT,
        PinholeCollimator(focal_length_mm=80, pinholes=holes),
        Detector(shape=60, pixel_mm=1, intrinsic_fwhm_mm=3),
    )
    expected = photon_views(geometry, (2, 0, -1), 300_000)[0]
    np.testing.assert_allclose(response(geometry, (2, 0, -1)), expected, atol=0.1 * expected.max())


def test_photons_penetrate_a_knife_edge():
    def passed(radius):
        thickness = 2 * max(radius - 0.25, 0) / np.tan(np.radians(45))
        return 2 * np.pi * radius * np.exp(-3.6 * thickness)

    def view(metal):
        holes = {"diameter_mm": 0.5, "acceptance_deg": 45, "attenuation_per_mm": metal}
        collimator = PinholeCollimator(focal_length_mm=80, **holes)
        return response(
            SpectGeometry(ORBIT, collimator, Detector(shape=81, pixel_mm=0.1)), (0, 0, 0)
        )

    (total, _, widths), (_, _, sharp) = moments(view(3.6)), moments(view(None))
    area = quad(passed, 0, 5, points=[0.25])[0]
    assert total == pytest.approx(area / (4 * np.pi * 40**2), rel=0.005)
    # The edge passes half the photons this far out.
    assert widths / sharp == pytest.approx((0.25 + np.log(2) / 3.6 / 2) / 0.25, rel=0.01)


@pytest.mark.parametrize("y", [-24, 0, 22])
def test_parallel_holes_blur_by_a_measured_line(y):
    holes = ParallelHoleCollimator(blur_slope=0.05, blur_intercept_mm=1.4)
    geometry = SpectGeometry(ORBIT, holes, Detector(shape=(61, 91), pixel_mm=(0.5, 0.7)))
    total, centre, widths = moments(response(geometry, (4, y, -3.5)))
    assert total == pytest.approx(1, abs=1e-3)
    assert centre == pytest.approx((30 - 3.5 / 0.7, 45 + 4 / 0.5), abs=0.02)
    assert widths * (0.7, 0.5) == pytest.approx([0.05 * (40 - y) + 1.4] * 2, rel=0.075)


def test_the_size_of_parallel_holes_gives_the_published_figures_of_a_collimator():
    """Siemens's LEHR: 7.5 mm FWHM at 10 cm, and 202 cpm/uCi of Tc-99m."""
    holes = ParallelHoleCollimator(
        hole_diameter_mm=1.11, hole_length_mm=24.05, septa_mm=0.16, attenuation_per_mm=2.7
    )
    crystal = {"crystal_thickness_mm": 9.5, "crystal_attenuation_per_mm": 0.26}
    detector = Detector(shape=61, pixel_mm=0.7, intrinsic_fwhm_mm=3.8, **crystal)
    view = response(SpectGeometry(Orbit.circular(1, radius_mm=100), holes, detector), (0, 0, 0))
    total, _, widths = moments(view)
    assert 2.355 * 0.7 * widths == pytest.approx([7.5, 7.5], rel=0.1)
    assert total * 0.885 * 37_000 * 60 == pytest.approx(202, rel=0.1)


@pytest.mark.parametrize("geometry", [small_geometry(3), parallel_geometry(5, start_deg=10)])
def test_rays_and_voxels_give_the_same_projections(kernel, geometry):
    image = PHANTOM.image(GRID).smoothed(4)
    voxels, rays = (
        SpectProjector(geometry, GRID, rays=count, support=np.ones(GRID.shape)).forward(image)
        for count in (None, 19)
    )
    assert rays.sum() == pytest.approx(voxels.sum(), rel=0.003)
    assert np.linalg.norm(rays - voxels) < 0.03 * np.linalg.norm(voxels)


def test_rays_through_the_aperture_blur_a_small_sphere_as_photons_do():
    geometry = SpectGeometry(
        ORBIT,
        PinholeCollimator(focal_length_mm=80, diameter_mm=3),
        Detector(shape=50, pixel_mm=0.5),
    )
    ball = simulate.Phantom([simulate.Sphere(radius_mm=1, centre_mm=(1, 4, -2), value=1000)])
    points = np.random.default_rng(0).uniform(-1, 1, (100_000, 3))
    points = points[np.linalg.norm(points, axis=1) < 1] + (1, 4, -2)
    expected = moments(photon_views(geometry, points, 2)[0] * 4 / 3 * np.pi / len(points))
    total, centre, widths = moments(simulate.spect_scan(ball, geometry, noise=False).counts[0])
    assert total == pytest.approx(expected[0], rel=0.02)
    assert centre == pytest.approx(expected[1], abs=0.1)
    assert widths == pytest.approx(expected[2], rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"blur_slope": 0.01}, "go together"),
        (
            {"hole_diameter_mm": 1, "hole_length_mm": 2, "attenuation_per_mm": 0.5},
            "effective length",
        ),
        ({"blur_slope": -1, "blur_intercept_mm": 1}, "blur_slope"),
    ],
)
def test_impossible_holes_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        ParallelHoleCollimator(**arguments)
