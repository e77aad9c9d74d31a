"""What the scale of a SPECT image rests on, and the terms that every path must honour."""

import json
from pathlib import Path

import numpy as np
import pytest

import emitomo
from emitomo import EmitomoWarning, Grid, InputError, ParallelHoleCollimator, SpectScan, simulate
from scenes import GRID, PHANTOM, parallel_geometry, small_geometry

HOLES = ParallelHoleCollimator(hole_diameter_mm=2.94, hole_length_mm=40.64, septa_mm=1.14)
HOLE_OPTIONS = "--hole-diameter 2.94 --hole-length 40.64 --septa 1.14"


def megabecquerels(image):
    return image.data.sum() * image.grid.voxel_ml / 1e6


@pytest.mark.parametrize("algorithm", ["osem --iterations 6", "fbp"])
def test_a_calibration_holds_wherever_the_bed_is(cases, cli, algorithm):
    case = cases / "spect/calibration-off-centre-orbit"
    command = "recon", case / "bed1.dcm", case / "bed2.dcm", "--calibration 10 --algorithm"
    for name in ("beds", "control"):
        assert cli(*command, algorithm, f"-o {name}.nii --geometry", case / f"{name}.toml")[0] == 0
    beds, control = (emitomo.read_image(f"{name}.nii").data for name in ("beds", "control"))
    np.testing.assert_allclose(beds, control, atol=1e-3 * control.max())


@pytest.mark.parametrize("make", [parallel_geometry, small_geometry], ids=["parallel", "pinhole"])
def test_a_calibration_gives_the_rate_of_a_point_that_the_head_faces(make):
    geometry = make(8)
    first = geometry.orbits[0]
    geometry = geometry.replace(orbits=[first, first.moved(translation_mm=(0, 0, 45))])
    model = {"view_seconds": 1, "isotope": "Tc-99m", "calibration_cps_per_mbq": 70}
    point = simulate.Sphere(radius_mm=1, value=1e9 / (4 / 3 * np.pi))  # 1 MBq
    scan = simulate.spect_scan(simulate.Phantom([point]), geometry, noise=False, rays=30, **model)
    assert scan.counts[:8].sum() / 8 == pytest.approx(70, rel=0.03)


def test_parallel_holes_get_a_crystal_and_a_warning(cases, cli):
    case = cases / "spect/plain"
    arguments = case / "tomo.dcm", "--ct", case / "ct.nii.gz", HOLE_OPTIONS
    status, _, errors = cli("recon", *arguments, "--iterations 6 -o out.nii")
    assert (status, errors.count("warning"), "nothing was calibrated" in errors) == (0, 1, True)
    # Anger's efficiency, Lu-177's yield, and 3/8 inch of NaI at 1.11 /cm; the camera has 10.
    holes = (0.26 * 2.94**2 / (40.64 * 4.08)) ** 2
    cps_per_mbq = 1e6 * holes * 0.1038 * (1 - np.exp(-1.112 * 0.9525))
    total = megabecquerels(emitomo.read_image("out.nii"))
    assert total == pytest.approx(370 * 10 / cps_per_mbq, rel=0.03)
    record = json.loads(Path("out.json").read_text())["acquisition"]
    assert record["scale_from"] == "model, not calibrated"
    assert record["crystal"]["thickness_mm"] == 9.525


def test_a_calibration_or_a_geometry_keeps_its_own_crystal(cases, tmp_path):
    path = cases / "spect/plain/tomo.dcm"
    scan = emitomo.read_spect(path, collimator=HOLES)
    ideal = scan.replace(calibration_cps_per_mbq=10).geometry
    assert scan.geometry.detectors[0].crystal_attenuation_per_mm == pytest.approx(0.111, abs=0.002)
    assert ideal.detectors[0].crystal_thickness_mm == 0
    stated = emitomo.read_spect(path, geometry=ideal)
    assert stated.geometry.detectors == ideal.detectors

    options = {"checkpoint": tmp_path / "state.npz", "iterations": 1}
    with pytest.warns(EmitomoWarning, match="a crystal that stops every photon"):
        emitomo.osem(stated, **options)
    with pytest.warns(EmitomoWarning, match="stops 6[56]%"):
        resumed, fresh = (emitomo.osem(scan, **o) for o in (options | {"iterations": 2}, {}))
    assert resumed.record["resumed_after_iteration"] == 1
    assert resumed.data.sum() == pytest.approx(fresh.data.sum(), rel=0.005)


def test_an_isotope_with_no_line_in_the_window_is_refused(cases, cli):
    path = cases / "spect/unknown-isotope/tomo.dcm"
    status, _, errors = cli("recon", path, "--isotope Lu-177 --calibration 10 -o out.nii")
    assert (status != 0, "holds no line of Lu-177" in errors) == (True, True)
    with pytest.raises(InputError, match="holds no line of Lu-177"):
        emitomo.read_spect(path, isotope="Lu-177")
    command = "recon", cases / "spect/plain/tomo.dcm", "--isotope Tc-99m --energy-window 1 -o a.nii"
    assert "holds no line of Tc-99m" in cli(*command)[2]


def test_a_window_beside_the_peak_has_no_unit():
    scan = simulate.spect_scan(PHANTOM, small_geometry(8), total_counts=1e6, rays=1)
    scan = scan.replace(view_seconds=9, isotope="Tc-99m")
    with pytest.warns(EmitomoWarning) as caught:
        assert emitomo.osem(scan.replace(window_kev=(100, 120)), grid=GRID).unit == "arbitrary"
    assert "holds no line" in str(caught[0].message)


def test_a_side_window_is_brought_to_the_peaks_time_and_decay():
    geometry, hours = small_geometry(4, [0]), 6.0067
    times = {"view_seconds": 10, "start_seconds": 3600 * hours * np.arange(4), "isotope": "Tc-99m"}
    peak = SpectScan(np.ones(geometry.shape), geometry, window_kev=(130, 150), **times)
    side = peak.replace(window_kev=(110, 130), view_seconds=20)

    def scatter(peak, side):
        return emitomo.scatter_estimate(peak, side, factor=1).mean(axis=(1, 2))

    assert scatter(peak, side) == pytest.approx(0.5)
    corrected = scatter(peak.replace(decay_corrected=True), side)
    assert corrected == pytest.approx([0.5, 1, 2, 4], rel=1e-3)
    with pytest.warns(EmitomoWarning, match="holds the photopeak"):
        scatter(peak, side.replace(window_kev=(120, 141)))


@pytest.mark.parametrize("options", ["", "--isotope I-123 --view-seconds 600 --counts 3e6"])
@pytest.mark.parametrize("make", [parallel_geometry, small_geometry], ids=["parallel", "pinhole"])
def test_a_simulated_truth_has_the_unit_of_its_reconstruction(cli, make, options):
    geometry = make(16)
    SpectScan(np.zeros(geometry.shape), geometry).save("camera")
    grid = "--shape 20 --voxel-size 1.8"
    command = "simulate asymmetric --size 26 --geometry camera/scanner.toml -o made"
    assert cli(command, grid, options)[::2] == (0, "")
    headers = sorted(Path("made").glob("*.hs"))
    assert cli("recon", *headers, "--geometry made/scanner.toml -o out.nii", grid)[::2] == (0, "")
    image, truth = emitomo.read_image("out.nii"), emitomo.read_image("made/truth.nii.gz")
    assert image.unit == truth.unit == ("Bq/mL" if options else "arbitrary")
    assert emitomo.compare(image, truth).total_ratio == pytest.approx(1, abs=0.02)


def test_fbp_joins_beds_without_halving_them():
    one = parallel_geometry(24)
    beds = one.replace(orbits=[one.orbits[0].moved(translation_mm=(0, 0, z)) for z in (-12, 14)])
    rod = simulate.Cylinder(radius_mm=10, length_mm=70, centre_mm=(3, -2, 0))
    scan = simulate.spect_scan(simulate.Phantom([rod]), beds, noise=False, rays=3)
    image = emitomo.fbp(scan)
    x, y, z = np.broadcast_arrays(*image.grid.coordinates())
    core = np.hypot(x - 3, y + 2) < 5
    means = [image.data[core & (abs(z - at) < 3)].mean() for at in (-24, 0, 24)]
    assert means == pytest.approx([1, 1, 1], abs=0.03)
    with pytest.warns(EmitomoWarning, match="traces no rays"):
        emitomo.fbp(scan.replace(rays=3))


def test_fdk_warns_of_orbits_that_lie_apart():
    one = small_geometry(8, [0])
    two = one.replace(orbits=[one.orbits[0], one.orbits[0].moved(translation_mm=(0, 0, 30))])
    with pytest.warns(EmitomoWarning, match="do not overlap"):
        emitomo.fdk(SpectScan(np.ones(two.shape), two), grid=GRID)


def test_rays_are_attenuated_beyond_the_grid():
    body = simulate.Phantom([simulate.Cylinder(radius_mm=25, length_mm=60, mu_per_cm=0.4)])
    mu, grid = body.attenuation(Grid.centred(60, 1.0)), Grid.centred((7, 8, 9), 1.0)
    source = simulate.Phantom([simulate.Sphere(radius_mm=2)]).image(grid)
    dimmed, free = (
        emitomo.SpectProjector(parallel_geometry(4), grid, mu=each, rays=7) for each in (mu, None)
    )
    views = dimmed.forward(source)
    assert views.sum() / free.forward(source).sum() == pytest.approx(np.exp(-1), rel=0.02)
    assert (dimmed.adjoint(views) * source.data).sum() == pytest.approx((views**2).sum(), rel=1e-4)
