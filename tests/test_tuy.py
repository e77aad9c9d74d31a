import numpy as np
import pytest

from emitomo import Detector, Grid, Orbit, PinholeCollimator, SpectGeometry, tuy_map

RADIUS = 60
AXIS = Grid.centred((1, 1, 81), 1.0)
Z = AXIS.coordinates()[2].ravel()


def camera(*orbits, acceptance_deg=None):
    collimator = PinholeCollimator(focal_length_mm=10, diameter_mm=1, acceptance_deg=acceptance_deg)
    return SpectGeometry(orbits, collimator, Detector(shape=200, pixel_mm=1))


def circle(**options):
    return Orbit.circular(90, radius_mm=RADIUS, **options)


def test_one_circle_is_complete_only_in_its_plane():
    fractions = tuy_map(camera(circle()), AXIS).data.ravel()
    assert Z[fractions == 1].tolist() == [0]
    # The planes that miss the circle have their normals within atan(z / radius) of the axis.
    np.testing.assert_allclose(fractions, RADIUS / np.hypot(RADIUS, Z), atol=0.004)


def test_two_circles_are_complete_within_their_convex_hull():
    fractions = tuy_map(camera(circle(), circle(tilt_deg=45)), AXIS).data.ravel()
    assert Z[fractions == 1].max() == pytest.approx(RADIUS * np.tan(np.radians(22.5)), abs=1.5)


def test_a_raised_camera_on_the_same_axis_completes_nothing_below():
    raised = circle(axial_offset_mm=RADIUS)
    assert (tuy_map(camera(circle(), raised), AXIS).data.ravel()[Z != 0] < 1).all()


def test_only_views_that_see_a_voxel_count():
    fractions = tuy_map(camera(circle(), acceptance_deg=20), AXIS).data.ravel()
    assert fractions[np.abs(Z) < 21].min() > 0.9
    assert not fractions[np.abs(Z) > 24].any()


def test_the_ends_of_an_open_arc_are_not_joined():
    quarter = Orbit.circular(31, radius_mm=RADIUS, step_deg=3)
    assert tuy_map(camera(quarter), Grid.centred(1, 1.0)).data.item() == pytest.approx(
        0.5, abs=0.02
    )
