"""The tails of septal penetration, against rays traced through the holes."""

from dataclasses import replace

import numpy as np
import pytest

import emitomo
from emitomo import ParallelHoleCollimator
from emitomo._core.blocks import patch_starts
from emitomo._core.projector import engine_of
from emitomo._spect.materials import attenuation_per_mm
from septa import counted_within

RADII_MM = (30, 60, 120, 240)
I_131 = ParallelHoleCollimator.named("Siemens ME", energy_kev=364.5)


def camera(holes, views=1, radius_mm=200, shape=121, pixel_mm=4.0):
    orbit = emitomo.Orbit.circular(views, radius_mm=radius_mm)
    return emitomo.SpectGeometry(orbit, holes, emitomo.Detector(shape=shape, pixel_mm=pixel_mm))


def ratios_to_traced(name, kev, distance_mm, radius_mm):
    """Of the counts within each radius, from a point at this distance from the face."""
    holes = ParallelHoleCollimator.named(name, energy_kev=kev)
    geometry = camera(holes, radius_mm=radius_mm)
    outward = geometry.orbits[0].positions_mm[0] / radius_mm
    grid = emitomo.Grid.centred(
        (3, 3, 3), 4.0, axes=geometry.axes, centre_mm=(radius_mm - distance_mm) * outward
    )
    point = np.zeros(grid.shape)
    point[1, 1, 1] = 1 / grid.voxel_ml
    view = emitomo.SpectProjector(geometry, grid, support=point > 0).forward(point)[0]
    radius = 4 * np.hypot(*(np.indices(view.shape) - 60))
    ours = np.array([view[radius < each].sum() for each in RADII_MM])
    return ours / counted_within(RADII_MM, holes, attenuation_per_mm("lead", kev), distance_mm)


@pytest.mark.parametrize(
    ("name", "kev"),
    [
        ("Siemens HE", 364.5),
        ("Siemens ME", 364.5),
        ("GE HEGP", 364.5),
        ("Siemens LEHR", 208.4),
        ("Siemens ME", 208.4),
        ("Siemens LEHR", 140.5),
    ],
)
@pytest.mark.parametrize("distance_mm", [100, 200])
def test_counts_within_each_radius_are_those_of_traced_rays(name, kev, distance_mm):
    np.testing.assert_allclose(ratios_to_traced(name, kev, distance_mm, distance_mm), 1, atol=0.06)


@pytest.mark.parametrize("distance_mm", [120, 280])
def test_a_source_off_the_axis_has_nearly_its_own_tails(distance_mm):
    np.testing.assert_allclose(
        ratios_to_traced("Siemens HE", 364.5, distance_mm, 200), 1, atol=0.06
    )


@pytest.mark.parametrize(
    ("material", "kev", "per_g"),  # cm^2/g, from NIST's tables of Hubbell and Seltzer
    [
        ("lead", 100, 5.549),
        ("lead", 400, 0.2323),
        ("lead", 1250, 0.05876),
        ("tungsten", 200, 0.7844),
    ],
)
def test_metals_attenuate_as_nist_says(material, kev, per_g):
    density = {"lead": 11.35, "tungsten": 19.3}[material]
    assert attenuation_per_mm(material, kev) == pytest.approx(per_g * density / 10, rel=0.015)


@pytest.mark.parametrize(("name", "kev"), [("Siemens ME", 208.4), ("Siemens LEHR", 140.5)])
def test_negligible_tails_add_no_step(name, kev):
    named = ParallelHoleCollimator.named(name, energy_kev=kev)
    per_mm = attenuation_per_mm("lead", kev)
    plain = replace(named, material=None, energy_kev=None, attenuation_per_mm=per_mm)
    grid = emitomo.Grid.centred((8, 8, 8), 8.0)
    first, second = (emitomo.SpectProjector(camera(h, shape=24), grid) for h in (named, plain))
    assert type(first._chain) is type(second._chain)
    np.testing.assert_array_equal(*(each.forward(np.ones(grid.shape)) for each in (first, second)))


def small_projector(**options):
    geometry = camera(I_131, 6, np.linspace(120, 200, 6), shape=(20, 28), pixel_mm=(8, 9))
    return emitomo.SpectProjector(geometry, emitomo.Grid.centred((24, 24, 16), 8.0), **options)


@pytest.mark.parametrize(
    "options", [{"sheets": True}, {"sheets": False}, {"rays": 3}, {"blur": False}]
)
def test_tails_keep_the_adjoint_and_the_bits_of_threads_and_parts(options):
    one, three = (small_projector(threads=threads, **options) for threads in (1, 3))
    assert one.check_adjoint() < 1e-5
    image = np.random.default_rng(0).random(one.grid.shape, np.float32)
    data, views = one.forward(image), np.array([4, 1])
    np.testing.assert_array_equal(three.forward(image, views=views), data[views])
    np.testing.assert_array_equal(three.adjoint(data), one.adjoint(data))
    part = np.empty_like(data[views])
    engine_of(one).forward(image, views, part, np.array([[3, 9], [3, 9]]))
    np.testing.assert_array_equal(part[..., 3:9], data[views][..., 3:9])


def test_blocks_of_the_image_get_their_tails():
    projector = small_projector(sheets=True)
    halves, views = engine_of(projector).patches, np.arange(6)
    image = np.random.default_rng(0).random(projector.grid.shape, np.float32)
    starts, size = patch_starts(halves.patch_sizes(views), slice(None))
    data, back = np.empty(projector.data_shape, np.float32), np.empty_like(image)
    with halves.blocks.buffers.borrowed(size) as buffer:
        halves.to_patches(image, 0, views, starts, buffer)
        halves.join(buffer, views, starts, data)
        halves.split(data, views, starts, buffer)
        halves.from_patches(buffer, views, starts, back, 0)
    np.testing.assert_array_equal(data, projector.forward(image))
    np.testing.assert_array_equal(back, projector.adjoint(data))


@pytest.mark.parametrize("blur", [True, False])
def test_a_calibration_counts_the_tails_that_meet_the_detector(blur):
    geometry = camera(I_131, 16, 150, shape=48, pixel_mm=8)
    timing = {"isotope": "I-131", "view_seconds": 1, "calibration_cps_per_mbq": 50}
    scan = emitomo.SpectScan(np.ones(geometry.shape), geometry, blur=blur, **timing)
    grid = emitomo.Grid.centred((9, 9, 9), 8.0)
    point = np.zeros(grid.shape)
    point[4, 4, 4] = 1e6 / grid.voxel_ml
    model = scan.model(grid)
    counts = model.gains() * model.projector.forward(point)
    np.testing.assert_allclose(counts.sum(axis=(1, 2)), 50, rtol=0.01)
    if not blur:
        image = emitomo.fbp(
            scan.replace(counts=counts), grid=emitomo.Grid.centred((31, 31, 9), 8.0)
        )
        assert image.data.sum() * grid.voxel_ml == pytest.approx(1e6, rel=0.05)


def test_modelling_the_tails_takes_them_out_of_the_cold_surroundings():
    geometry = camera(I_131, 24, 150, shape=(24, 40), pixel_mm=8)
    hot = emitomo.simulate.Cylinder(radius_mm=30, length_mm=60, value=1e5)
    timing = {"isotope": "I-131", "view_seconds": 10, "calibration_cps_per_mbq": 50}
    scan = emitomo.simulate.spect_scan(emitomo.simulate.Phantom([hot]), geometry, **timing)
    opaque = geometry.replace(collimator=replace(I_131, material=None, energy_kev=None))
    found = []
    for each in (scan, scan.replace(geometry=opaque)):
        image = emitomo.osem(each, iterations=6, subsets=6)
        found.append(image.data[13:27, 13:27, 5:19].sum() * image.grid.voxel_ml)
    truth = 1e5 * np.pi * 3**2 * 6
    assert found[0] == pytest.approx(truth, rel=0.04)
    assert found[1] < 0.8 * truth


def test_a_collimator_without_an_energy_says_so():
    geometry = camera(ParallelHoleCollimator.named("GE HEGP"), shape=16)
    with pytest.warns(emitomo.EmitomoWarning, match="energy is not known"):
        emitomo.SpectProjector(geometry, emitomo.Grid.centred((4, 4, 4), 8.0))
