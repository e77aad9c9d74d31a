"""Attenuation maps from CTs and from several files, and whether they fit the activity."""

import numpy as np
import pytest

import emitomo
from conftest import thorough
from emitomo import EmitomoWarning, Grid, Image, InputError, simulate
from emitomo._core.attenuation import summed

PET_GRID = "--shape 32 32 7 --voxel-size 4"


def bone_per_cm(energy_kev=511, kvp=None, **options):
    ct = Image([[[-1000, 1000]]], Grid.centred((1, 1, 2), 1), record={"kvp": kvp} if kvp else {})
    return 10 * emitomo.attenuation_from_ct(ct, energy_kev=energy_kev, **options).data.max()


@pytest.mark.parametrize(
    ("kvp", "stirs"), [(80, 0.1373), (100, 0.1441), (120, 0.1493), (140, 0.154)]
)
def test_bone_follows_the_tube_voltage_as_in_stirs_slopes(kvp, stirs):
    assert bone_per_cm(kvp=kvp) == pytest.approx(stirs, abs=0.001)


def test_a_given_effective_energy_overrides_the_voltage():
    assert bone_per_cm(kvp=140, ct_energy_kev=70.0) == bone_per_cm()
    assert bone_per_cm() == pytest.approx(0.1436, abs=0.0005)


def test_the_voltage_comes_from_dicom(cases):
    cts = (emitomo.read_image(cases / "images/ct-kvp" / name) for name in ("kvp50", "kvp140"))
    low, high = (emitomo.attenuation_from_ct(ct, energy_kev=511).data.max() for ct in cts)
    assert 0.0096 < low < 0.0137
    assert high == pytest.approx(0.0154, abs=0.0002)


def test_a_ct_and_a_map_are_not_taken_for_each_other():
    grid = Grid.centred(9, 1)
    body = np.pad(np.ones((5, 5, 5)), 2)
    with pytest.raises(InputError, match="use `attenuation_map`"):
        emitomo.attenuation_from_ct(Image(0.15 * body, grid), energy_kev=140)
    for hounsfield in (1000 * body - 1000, 1024 * body):
        with pytest.raises(InputError, match="use `attenuation_from_ct`"):
            emitomo.attenuation_map(Image(hounsfield, grid))
    with pytest.raises(InputError, match="Bq/mL"):
        emitomo.attenuation_map(Image(0.15 * body, grid, unit="Bq/mL"))


def test_a_cts_padding_is_air_or_is_warned_of():
    def mapped(padding):
        inside = np.pad(np.zeros((3, 3, 9)), ((2, 2), (2, 2), (0, 0)), constant_values=-1000)
        data = np.pad(inside, ((1, 1), (1, 1), (0, 0)), constant_values=padding)
        return emitomo.attenuation_from_ct(Image(data, Grid.centred(9, 1)), energy_kev=140).data

    assert np.count_nonzero(mapped(-3024)) == 81
    with pytest.warns(EmitomoWarning, match="taken as air"):
        assert np.count_nonzero(mapped(63536)) == 81
    with pytest.warns(EmitomoWarning, match="if that is padding"):
        mapped(0)


def test_a_map_that_ends_inside_the_body_gets_a_warning(cases, cli):
    case = cases / "pet/mu-map-too-short"
    command = "recon", case / "scan.hs", PET_GRID, "-o out.nii --mu"
    assert "ends inside the body" in cli(*command, case / "short.nii.gz")[2]
    assert cli(*command, case / "both.nii.gz")[::2] == (0, "")


def test_repeated_maps_add_up_in_either_order(cases, cli):
    case, images = cases / "pet/mu-map-too-short", []
    for names in (["both"], ["couch", "body"], ["body", "couch"]):
        maps = [word for name in names for word in ("--mu", case / f"{name}.nii.gz")]
        assert cli("recon", case / "scan.hs", PET_GRID, "-o out.nii", *maps)[::2] == (0, "")
        images.append(emitomo.read_image("out.nii").data)
    np.testing.assert_allclose(images[1:], [images[0]] * 2, atol=1e-4 * images[0].max())


def test_a_thin_couch_on_its_own_grid_keeps_its_attenuation_and_its_place():
    body = Image(np.full((10, 8, 6), 0.01), Grid.centred((10, 8, 6), 5.0), unit="1/mm")
    own = Grid.centred((40, 70, 2), (1, 1, 0.6), axes="SRA", centre_mm=(2, 3, -33))
    couch = Image(np.full(own.shape, 0.03), own, unit="1/mm")
    total = summed([couch, body])
    assert np.array_equal(total.data, summed([body, couch]).data)
    added = total.data - body.resampled(total.grid).data
    assert added.sum() * total.grid.voxel_ml == pytest.approx(0.03 * 40 * 70 * 1.2e-3, rel=0.1)
    middle = [(added * each).sum() / added.sum() for each in total.grid.coordinates("SRA")]
    assert middle == pytest.approx([2, 3, -33], abs=1)


def test_a_map_for_spect_given_to_pet_gets_a_warning(cases, cli):
    water = simulate.Phantom([simulate.Cylinder(radius_mm=60, length_mm=80, mu_per_cm=0.153)])
    water.attenuation(Grid.centred(40, 4.0)).save("mu.nii")
    scan = cases / "pet/mu-map-too-short/scan.hs"
    assert "which energy" in cli("recon", scan, PET_GRID, "--mu mu.nii -o out.nii")[2]


@pytest.fixture(scope="module")
def patient(cases):
    ct = emitomo.read_image(cases / "spect/plain/ct.nii.gz")
    mu = emitomo.attenuation_from_ct(ct, energy_kev=208)
    return emitomo.read_spect(cases / "spect/plain/tomo.dcm").replace(
        mu=mu, calibration_cps_per_mbq=10
    )


@pytest.mark.parametrize(
    ("shift_lps", "message"),
    [
        ((30, 0, 0), "towards the right"),
        ((0, -30, 0), "towards the back"),
        ((0, 0, 30), "ends inside the body.*feet"),
        ((0, 150, 0), "where the attenuation map is empty"),
    ],
)
def test_a_shifted_map_gets_a_warning(patient, shift_lps, message):
    mu = patient.mu
    moved = Grid.centred(mu.grid.shape, 4, axes="LPS", centre_mm=mu.grid.centre_mm + shift_lps)
    with pytest.warns(EmitomoWarning, match=message):
        emitomo.osem(patient.replace(mu=Image(mu.data, moved, unit=mu.unit)))


def test_a_mirrored_map_gets_a_warning(patient):
    mirrored = Image(patient.mu.data[::-1], patient.mu.grid, unit="1/mm")
    with pytest.warns(EmitomoWarning, match="mirrored left to right"):
        emitomo.osem(patient.replace(mu=mirrored))


@thorough
@pytest.mark.parametrize("total", [300, 3e3, 3e4, 1e6])
def test_a_map_in_its_place_gets_none_whatever_the_noise_and_scatter(patient, total, recwarn):
    from scipy.ndimage import gaussian_filter

    mean = gaussian_filter(patient.counts, (0, 0.8, 0.8))
    mean += 0.3 * gaussian_filter(patient.counts, (0, 3, 3))
    for seed in range(3):
        counts = np.random.default_rng(seed).poisson(mean * total / mean.sum())
        for method in (emitomo.osem, emitomo.fbp):
            method(patient.replace(counts=counts))
    assert [str(each.message) for each in recwarn] == []
