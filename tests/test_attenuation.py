"""Attenuation, and images in Bq/mL, against analytic line integrals."""

from functools import cache

import numpy as np
import pytest

import emitomo
from conftest import slow, thorough
from emitomo import (
    Detector,
    Grid,
    Image,
    Orbit,
    ParallelHoleCollimator,
    SpectGeometry,
    SpectProjector,
    SpectScan,
    simulate,
)
from physics import chord, cylinder_views
from scenes import GRID, PHANTOM, parallel_geometry, small_geometry

ABSORBER = simulate.Sphere(radius_mm=9, centre_mm=(6, 9, -2), mu_per_cm=0.5)
BQ_PER_ML = 3e6


@pytest.mark.parametrize("rays", [None, 7])
@pytest.mark.parametrize("point", [slow((-8, -6, 1)), slow((4, 6, -4)), (12, -10, -7)])
@pytest.mark.parametrize("parallel", [False, True])
def test_an_off_centre_absorber_dims_a_point_by_its_chord(kernel, parallel, point, rays):
    geometry = parallel_geometry(20, tilt_deg=10) if parallel else small_geometry(10)
    geometry = geometry.replace(detector=Detector(shape=90, pixel_mm=0.9))
    grid = Grid.centred((71, 75, 61), 0.5)
    source = simulate.Phantom([simulate.Sphere(radius_mm=1, centre_mm=point)]).image(grid)
    # The map has its own voxels, axes and middle.
    own = Grid.centred((40, 60, 50), (0.6, 0.4, 0.5), axes="SRA", centre_mm=(2, -6, -9))
    mu = simulate.Phantom([ABSORBER]).attenuation(own, axes="LPI")
    dimmed, free = (
        SpectProjector(geometry, grid, blur=False, mu=each, rays=rays, support=np.ones(grid.shape))
        .forward(source)
        .sum(axis=(1, 2))
        for each in (mu, None)
    )

    places = np.stack(np.broadcast_arrays(*grid.coordinates()), axis=-1)[source.data > 0]
    ways = np.concatenate([o.outward if parallel else o.positions_mm for o in geometry.orbits])
    ways = ways[:, None] - (0 if parallel else places)
    ways = ways / np.linalg.norm(ways, axis=-1, keepdims=True)
    enter, leave = np.maximum(chord(places, ways, ABSORBER.centre_mm, ABSORBER.radius_mm), 0)
    expected = np.average(np.exp(-0.05 * (leave - enter)), 1, source.data[source.data > 0])
    assert expected.min() < 0.6
    assert np.abs(dimmed / free - expected).mean() < 0.004
    np.testing.assert_allclose(dimmed / free, expected, atol=0.03)  # a ray may graze the voxels


MOUSE = small_geometry(48, [0]), 1
PATIENT = (
    SpectGeometry(
        Orbit.circular(60, radius_mm=150),
        ParallelHoleCollimator(hole_diameter_mm=1.1, hole_length_mm=24, septa_mm=0.16),
        Detector(shape=(28, 72), pixel_mm=4.4, intrinsic_fwhm_mm=3.8),
    ),
    7,
)
cameras = pytest.mark.parametrize(("geometry", "size"), [MOUSE, PATIENT], ids=["mouse", "patient"])


@cache
def cylinder_scan(geometry, size, mu_per_mm=0.015):
    """Of a cylinder 28 mm across, times the size. The counts come from formulae alone."""
    body = {"radius_mm": 14 * size, "centre_mm": (2 * size, -3 * size, 0)}
    views = cylinder_views(geometry, body["centre_mm"], body["radius_mm"], mu_per_mm)
    decayed = 0.5 ** (120 * (np.arange(len(views)) + 0.5) / (6.0067 * 3600))
    phantom = simulate.Phantom([simulate.Cylinder(**body, length_mm=1e4, mu_per_cm=0.15)])
    return SpectScan(
        BQ_PER_ML * 0.885 * 120 * decayed[:, None, None] * views,
        geometry,
        view_seconds=120,
        isotope="Tc-99m",
        mu=phantom.attenuation(Grid.centred((81, 83, 10), np.multiply(size, (0.45, 0.45, 9)))),
    )


def grid_for(size, voxel_mm):
    sides = np.array([40 * size, 40 * size, 80 if size == 1 else 140])
    return Grid.centred(np.rint(sides / voxel_mm / size).astype(int), voxel_mm * size)


def ring_means(image, size):
    """Of the middle of the cylinder: its core, and four quarters of a ring, over the truth."""
    x, y, z = np.array(np.broadcast_arrays(*image.grid.coordinates())) / size
    x, y, middle = x - 2, y + 3, np.abs(z) < 6
    core, ring = np.hypot(x, y) < 5, np.abs(np.hypot(x, y) - 7.5) < 2.5
    regions = core, *(ring & (a * x > 0) & (b * y > 0) for a in (1, -1) for b in (1, -1))
    return np.array([image.data[region & middle].mean() for region in regions]) / BQ_PER_ML


@thorough
@cameras
@pytest.mark.parametrize("voxel_mm", [0.7, 1.5])
def test_a_uniform_cylinder_comes_back_flat_and_in_bq_per_ml(geometry, size, voxel_mm):
    scan, grid = cylinder_scan(geometry, size), grid_for(size, voxel_mm)
    image = emitomo.osem(scan, iterations=4, grid=grid)
    assert image.unit == "Bq/mL"
    assert ring_means(image, size) == pytest.approx(1, abs=0.02)
    middle = np.array(grid.shape) // 2
    along_axis = image.data[tuple(slice(n - 3, n + 3) for n in middle)].mean(axis=(0, 1))
    assert np.ptp(along_axis) < 0.02 * BQ_PER_ML
    assert ring_means(emitomo.osem(scan.replace(mu=None), grid=grid), size).max() < 0.87


@thorough
@cameras
def test_filtered_back_projection_has_the_same_unit(geometry, size):
    image = emitomo.fbp(
        cylinder_scan(geometry, size, 1e-9).replace(mu=None), grid=grid_for(size, 1)
    )
    assert ring_means(image, size) == pytest.approx(1, abs=0.01)


def test_changs_correction_comes_close_in_a_mouse():
    assert ring_means(emitomo.fbp(cylinder_scan(*MOUSE), grid=GRID), 1) == pytest.approx(
        1, abs=0.05
    )


@cameras
def test_the_outline_gives_the_cylinders_map(geometry, size):
    scan, grid = cylinder_scan(geometry, size), grid_for(size, 1)
    scale = 3e6 / scan.counts.sum()
    counts = np.random.default_rng(0).poisson(scale * scan.counts) / scale
    noisy = scan.replace(mu=None, counts=counts)
    mu = emitomo.attenuation_from_outline(noisy, grid=grid)
    assert mu.data.max() == pytest.approx(0.0153, abs=0.0002)
    area = np.count_nonzero(mu.data[:, :, grid.shape[2] // 2])
    assert area == pytest.approx(np.pi * 14**2, rel=0.08)
    image = emitomo.osem(noisy.replace(mu=mu), grid=grid)
    assert ring_means(image, size) == pytest.approx(1, abs=0.08)


def test_a_calibration_replaces_the_models_scale():
    scan = cylinder_scan(*MOUSE)
    ideal = 1e6 * 0.885 / (16 * 50**2)
    halved = scan.replace(counts=scan.counts / 2, calibration_cps_per_mbq=ideal / 2)
    expected, actual = (emitomo.osem(each, grid=GRID).data for each in (scan, halved))
    np.testing.assert_allclose(actual, expected, atol=1e-4 * expected.max())


def test_the_unit_is_arbitrary_without_times_or_without_a_sensitivity():
    scan = simulate.spect_scan(
        PHANTOM, parallel_geometry(8), view_seconds=99, isotope="I-123", noise=False
    )
    assert emitomo.osem(SpectScan(scan.counts, scan.geometry), grid=GRID).unit == "arbitrary"
    unknown = scan.replace(geometry=scan.geometry.replace(collimator=ParallelHoleCollimator()))
    with pytest.warns(emitomo.EmitomoWarning, match="unit is arbitrary"):
        assert emitomo.osem(unknown, grid=GRID).unit == "arbitrary"
    assert emitomo.osem(unknown.replace(calibration_cps_per_mbq=70), grid=GRID).unit == "Bq/mL"


def test_hounsfield_units_become_air_lung_water_and_bone():
    ct = Image(np.reshape([-1024, -700, 0, 1000], (4, 1, 1)), Grid.centred((4, 1, 1), 1))
    air, lung, water, bone = emitomo.attenuation_from_ct(ct, energy_kev=140.5).data.ravel() * 10
    assert (air, lung, water) == pytest.approx((0, 0.046, 0.154), abs=0.001)
    assert 0.22 < bone < 0.27
    with pytest.warns(emitomo.EmitomoWarning, match="air has -1000"):
        emitomo.attenuation_from_ct(Image(ct.data + 1024, ct.grid), energy_kev=140.5)


@pytest.mark.parametrize(
    ("value", "unit", "plausible"),
    [(0.15, None, True), (0.015, "1/mm", True), (0.015, "1/cm", False), (0.15, "1/mm", False)],
)
def test_a_map_that_is_implausible_for_its_unit_gets_a_warning(value, unit, plausible):
    image = Image(value * (PHANTOM.image(GRID).data > 0), GRID)
    if plausible:
        assert emitomo.attenuation_map(image, unit=unit).data.max() == pytest.approx(0.015)
    else:
        with pytest.warns(emitomo.EmitomoWarning, match=r"`attenuation_map\(unit="):
            emitomo.attenuation_map(image, unit=unit)


def test_a_map_in_the_wrong_place_gets_a_warning():
    scan = cylinder_scan(*MOUSE)
    elsewhere = Grid.centred(scan.mu.grid.shape, scan.mu.grid.voxel_mm, centre_mm=(20, 0, 0))
    moved = Image(scan.mu.data, elsewhere, unit="1/mm")
    with pytest.warns(emitomo.EmitomoWarning, match="where the attenuation map is empty"):
        emitomo.osem(scan.replace(mu=moved), grid=GRID)


@pytest.mark.parametrize(
    ("value", "unit", "message"),
    [
        (0.15, "arbitrary", "1/cm"),
        (np.nan, "1/cm", "NaN"),
        (-1000, "1/cm", "`attenuation_from_ct`"),
    ],
)
def test_impossible_maps_are_refused(value, unit, message):
    with pytest.raises(emitomo.InputError, match=message):
        SpectProjector(
            small_geometry(2), GRID, mu=Image(np.full(GRID.shape, value), GRID, unit=unit)
        )
