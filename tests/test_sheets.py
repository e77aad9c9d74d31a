"""Sheets against the oracle and the voxel kernel, at sizes where they are the default."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, optimize

import emitomo
from conftest import thorough
from emitomo import Detector, Grid, Image, Orbit, Pinhole, SpectGeometry, SpectProjector, simulate
from emitomo._core.projector import engine_of
from oracle import system_matrix
from scenes import GRID as SMALL_GRID
from scenes import small_geometry

GRID = Grid.centred((60, 62, 56), 0.7)
PINHOLE = emitomo.PinholeCollimator(focal_length_mm=90, diameter_mm=1)
PARALLEL = emitomo.ParallelHoleCollimator(blur_slope=0.012, blur_intercept_mm=0.3)


def two_orbits(views, tilts=(0, 45)):
    orbits = [Orbit.circular(views, radius_mm=60, tilt_deg=tilt) for tilt in tilts]
    return SpectGeometry(orbits, PINHOLE, Detector(shape=(60, 64), pixel_mm=1.6))


def random_geometry(random, *, pinholes):
    """Tilted, elliptical, helical and off-centre, with up to three pinholes."""
    radius, orbits = random.uniform(45, 90), []
    for tilt in (0, random.uniform(-60, 60)):
        circle = Orbit.circular(
            3, radius_mm=radius, start_deg=random.uniform(0, 360), tilt_deg=tilt
        )
        places = circle.positions_mm * random.uniform(0.9, 1.2, (3, 1)) + random.normal(0, 1, 3)
        places += np.linspace(-5, 5, 3)[:, None] * circle.row_directions
        orbits.append(Orbit(places, circle.column_directions, circle.row_directions))
    collimator, pixel_mm = PARALLEL, random.uniform(0.6, 1.2)
    if pinholes:
        holes = [
            Pinhole(
                offset_mm=random.uniform(-3, 3, 3), tilt_deg=random.uniform(-5, 5, 2), diameter_mm=1
            )
            for _ in range(random.integers(1, 4))
        ]
        magnification = random.uniform(1, 2.5)
        collimator = emitomo.PinholeCollimator(
            focal_length_mm=magnification * radius, pinholes=holes
        )
        pixel_mm = magnification * random.uniform(0.7, 1.4)
    offset = random.normal(0, 2, 2)
    detector = Detector(
        shape=(70, 76), pixel_mm=pixel_mm, offset_mm=offset, intrinsic_fwhm_mm=pixel_mm
    )
    return SpectGeometry(orbits, collimator, detector)


def assert_agree(ours, theirs):
    rms = np.linalg.norm(ours.ravel() - theirs.ravel()) / np.linalg.norm(theirs)
    assert rms < 0.015
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.005)


@pytest.fixture(scope="module")
def phantom():
    body, *rest = simulate.asymmetric(38).shapes
    dense = simulate.Sphere(radius_mm=5, centre_mm=(4, -6, 2), value=0, mu_per_cm=0.3)
    matter = simulate.Phantom([replace(body, mu_per_cm=0.15), dense]).attenuation(GRID)
    return simulate.Phantom([body, *rest]).image(GRID), matter


@thorough
def test_projections_are_the_oracles(phantom):
    geometry = random_geometry(np.random.default_rng(0), pinholes=True)
    projector = SpectProjector(geometry, GRID, blur=False)
    assert "sheets" in engine_of(projector).method
    expected = system_matrix(geometry, GRID) @ (phantom[0].data * projector.support).ravel()
    assert_agree(projector.forward(phantom[0]), expected)


@pytest.mark.parametrize("pinholes", [True, False])
@pytest.mark.parametrize(("blur", "attenuation"), [*itertools.product([False, True], repeat=2)])
def test_projections_are_the_voxel_kernels(phantom, pinholes, blur, attenuation):
    random, (image, mu) = np.random.default_rng([pinholes, blur, attenuation]), phantom
    # Through parallel holes without blur, the voxel kernel's own rows ripple by up to 2%.
    parts = 1 if pinholes or blur else 4
    thin = Image(
        image.data.repeat(parts, 2), Grid.centred((60, 62, 56 * parts), (0.7, 0.7, 0.7 / parts))
    )
    for _ in range(4):
        geometry = random_geometry(random, pinholes=pinholes)
        model = {"blur": blur, "mu": mu if attenuation else None}
        voxels = SpectProjector(geometry, thin.grid, sheets=False, **model)
        assert_agree(SpectProjector(geometry, GRID, **model).forward(image), voxels.forward(thin))


def reconstructions(image, geometry, **options):
    """By sheets and by voxels, of rays without noise."""
    counts = SpectProjector(geometry, image.grid, rays=7).forward(image)
    scans = (emitomo.SpectScan(1e9 * counts, geometry, sheets=each) for each in (True, False))
    return [emitomo.osem(scan, grid=GRID, **options).data for scan in scans]


def fitted_bell(image, near):
    box = tuple(slice(n - 4, n + 5) for n in near)
    places = np.mgrid[box].reshape(3, -1)

    def bell(places, height, *rest):
        centre, fwhm = np.reshape(rest, (2, 3, 1))
        return height * 0.5 ** (4 * ((places - centre) / fwhm) ** 2).sum(axis=0)

    values = image[box].ravel() / image[box].max()
    return optimize.curve_fit(bell, places, values, (1, *near, 2, 2, 2))[0][1:].reshape(2, 3)


@pytest.mark.parametrize("tilts", [(0,), (0, 45), (-12, 33)])
def test_points_keep_their_width_and_their_place(tilts):
    points, image = [(30, 31, 28), (46, 36, 22), (20, 17, 41), (27, 44, 12)], np.zeros(GRID.shape)
    image[tuple(np.transpose(points))] = 1
    image = Image(ndimage.gaussian_filter(image, 0.7), GRID)
    images = reconstructions(image, two_orbits(48, tilts), iterations=2, subsets=6)
    for point in points:
        (place, fwhm), (their_place, their_fwhm) = (fitted_bell(each, point) for each in images)
        assert np.linalg.norm(place - their_place) < 0.1
        assert (fwhm / their_fwhm).mean() < 1.03


@thorough
@pytest.mark.parametrize("kind", ["two orbits", "parallel"])
def test_a_uniform_cylinder_ripples_no_more(kind):
    geometry = two_orbits(48)
    if kind == "parallel":
        geometry = geometry.replace(collimator=PARALLEL, detector=Detector(shape=64, pixel_mm=0.8))
    fine = Grid.centred(81, 0.5)
    cylinder = simulate.Phantom([simulate.Cylinder(radius_mm=17, length_mm=30)]).image(fine)
    x, y, z = GRID.coordinates()
    inner = (np.hypot(x, y) < 13) & (np.abs(z) < 11)
    images = reconstructions(cylinder, geometry, iterations=20, subsets=4)
    ours, theirs = (each[inner].std() / each[inner].mean() for each in images)
    assert ours <= theirs


def test_the_record_says_which_projector_ran():
    def ran(geometry, grid=GRID, **model):
        scan = emitomo.SpectScan(np.ones(geometry.shape), geometry, **model)
        return emitomo.mlem(scan, grid=grid, iterations=1).record["projector"]

    geometry = two_orbits(2)
    twisted = geometry.orbits[0].moved(rotation_deg=[0, 10, 0])
    assert ran(geometry) == "sheets"
    assert ran(geometry, sheets=False) == ran(geometry, SMALL_GRID) == "voxels"
    assert ran(geometry, SMALL_GRID, rays=1) == "rays"
    assert ran(geometry.replace(orbits=[geometry.orbits[1], twisted])) == "sheets and voxels"
    with pytest.warns(emitomo.EmitomoWarning, match="`sheets` has no effect"):
        assert ran(geometry.replace(orbits=[twisted] * 2), SMALL_GRID, sheets=True) == "voxels"
    with pytest.raises(emitomo.InputError, match="not both"):
        ran(geometry, rays=1, sheets=True)


def test_a_checkpoint_of_one_projector_resumes_with_the_other(tmp_path):
    scan = simulate.spect_scan(simulate.asymmetric(30), small_geometry(8), total_counts=1e6, rays=1)
    options = {"grid": SMALL_GRID, "subsets": 2, "checkpoint": tmp_path / "state.npz"}
    emitomo.osem(scan, iterations=1, **options)
    record = emitomo.osem(scan.replace(sheets=True), iterations=2, **options).record
    assert (record["resumed_after_iteration"], record["projector"]) == (1, "sheets")
