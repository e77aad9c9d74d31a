import numpy as np
import pytest

import emitomo
from emitomo import Detector, Grid, Orbit, Pinhole, PinholeCollimator, SpectGeometry, simulate
from scenes import GRID, PHANTOM, correlation, small_geometry

ARCS = {
    "full turn": {"views": 60},
    "clockwise": {"views": 60, "step_deg": -6, "start_deg": 77},
    "both ends": {"views": 61, "step_deg": 6},
    "short scan": {"views": 45, "step_deg": 6},
    "short and clockwise": {"views": 45, "step_deg": -6, "start_deg": 200},
}


@pytest.mark.parametrize("arc", ARCS)
def test_an_off_centre_cylinder_comes_back_at_its_value(arc):
    """FDK is exact for an object that does not change along the axis."""
    rod = simulate.Cylinder(radius_mm=8, length_mm=60, centre_mm=(5, -4, 0), value=3)
    geometry = small_geometry(tilts=[0], **ARCS[arc])
    scan = simulate.spect_scan(simulate.Phantom([rod]), geometry, noise=False)
    grid = Grid.centred((40, 40, 12), 1.0)
    image = emitomo.fdk(scan, grid=grid, filter="ramp").data
    x, y, _ = grid.coordinates()
    distance = np.hypot(x - 5, y + 4)[:, :, 0]
    np.testing.assert_allclose(image[distance < 5], 3, rtol=0.03)
    assert abs(image[distance > 11].mean()) < 0.03


@pytest.mark.parametrize("tilts", [[0], [45], [0, 45]])
def test_an_asymmetric_phantom_comes_back_in_place(tilts):
    scan = simulate.spect_scan(PHANTOM, small_geometry(48, tilts), noise=False)
    assert correlation(emitomo.fdk(scan, grid=GRID, filter="ramp"), PHANTOM.image(GRID)) > 0.96


def test_a_window_and_a_cutoff_each_lower_the_noise():
    scan = simulate.spect_scan(PHANTOM, small_geometry(), total_counts=3e4)
    options = ({"filter": "ramp"}, {"filter": "hann"}, {"filter": "hann", "cutoff": 0.5})
    ramp, hann, cut = (
        np.diff(emitomo.fdk(scan, grid=GRID, **o).data, axis=0).std() for o in options
    )
    assert ramp > 1.5 * hann > 2.25 * cut


@pytest.mark.parametrize(
    ("orbit", "holes", "message"),
    [
        (Orbit.circular(10, radius_mm=50, step_deg=9), 1, "over 180 degrees"),
        (Orbit.circular(10, radius_mm=50, axial_offset_mm=range(10)), 1, "on a circle"),
        (Orbit.circular(10, radius_mm=50), 2, "one fixed pinhole"),
    ],
)
def test_geometries_that_fdk_cannot_handle_are_refused(orbit, holes, message):
    pinholes = [Pinhole(diameter_mm=1, offset_mm=(n, 0, 0)) for n in range(holes)]
    collimator = PinholeCollimator(focal_length_mm=50, pinholes=pinholes)
    geometry = SpectGeometry(orbit, collimator, Detector(shape=8, pixel_mm=4))
    with pytest.raises(emitomo.GeometryError, match=message):
        emitomo.fdk(emitomo.SpectScan(np.ones(geometry.shape), geometry))
