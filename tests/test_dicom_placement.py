"""Where DICOM NM projections lie, and the fields that change their meaning."""

import numpy as np
import pytest

import emitomo
from dicom_files import COLUMNS, PIXEL_MM, ROWS, SOURCE_LPS, item, save, tomo, with_tracer
from emitomo import EmitomoWarning, InputError, read_spect
from scenes import hottest_ras

AXIS_LPS = np.array([7.0, -40.0, -300.0])
HALF_WIDTH, HALF_HEIGHT = (COLUMNS - 1) / 2 * PIXEL_MM[1], (ROWS - 1) / 2 * PIXEL_MM[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(dataset, **options):
    return read_spect(save(dataset, "scan"), **options)


def assert_axis_at(scan, axis_lps):
    found = hottest_ras(emitomo.osem(scan, subsets=4)) * (-1, -1, 1)
    assert found == pytest.approx(SOURCE_LPS + axis_lps, abs=0.5)


def placed(dataset, distance_mm, axis=AXIS_LPS):
    """Each head's first picture, so far from the axis towards the camera."""
    for detector in dataset.DetectorInformationSequence:
        angle = np.radians(detector.StartAngle)
        camera = np.array([np.sin(angle), np.cos(angle), 0])
        right, down = np.cross(-camera, [0, 0, 1]), np.array([0, 0, -1])
        corner = axis + distance_mm * camera - HALF_WIDTH * right - HALF_HEIGHT * down
        detector.ImagePositionPatient = corner.round(4).tolist()
        detector.ImageOrientationPatient = np.round([*right, *down], 6).tolist()
    return dataset


@pytest.mark.parametrize("heads", [(180, 0), (30, 210), (45, 135), (10, 130, 250)], ids=str)
@pytest.mark.parametrize("distance_mm", [0, 120, 165])
def test_several_heads_show_the_axis_wherever_their_pictures_lie(heads, distance_mm):
    assert_axis_at(read(placed(tomo(heads=heads), distance_mm)), AXIS_LPS)


def test_one_heads_picture_is_on_the_axis_or_on_the_camera():
    assert_axis_at(read(placed(tomo(heads=[20], views=24), 0)), AXIS_LPS)
    on_camera = placed(tomo(heads=[180], views=24), 120, axis := AXIS_LPS * (1, 0, 1))
    assert_axis_at(read(on_camera), axis)
    unclear = placed(tomo(heads=[180], views=24), 0, axis := np.array([0, -90, 5]))
    with pytest.warns(EmitomoWarning, match="on the axis or on the camera.*`centre_mm`"):
        assert_axis_at(read(unclear), axis)
    assert_axis_at(read(unclear, centre_mm=(1, 2, -3)), (1, 2, 3))


def by_vendor(name, corner, **rotation):
    dataset = tomo(heads=(180, 0))
    dataset.Manufacturer = name
    for detector in dataset.DetectorInformationSequence:
        detector.ImagePositionPatient = [*corner, -200 + HALF_HEIGHT]
    dataset.RotationInformationSequence[0].update(item(**rotation))
    return dataset


def test_siemens_measures_from_the_table_whichever_way_the_patient_lies():
    dataset = by_vendor("SIEMENS NM", (0, 0), TableHeight=130)
    assert_axis_at(read(dataset), (0, -130, -200))
    prone = item(PatientOrientationModifierCodeSequence=[item(CodeMeaning="prone")])
    dataset.PatientOrientationCodeSequence = [prone]
    with pytest.warns(EmitomoWarning, match="only for supine"):
        assert_axis_at(read(dataset), (0, 130, -200))


@pytest.mark.parametrize(
    ("vendor", "corner", "axis", "doubt"),
    [
        ("SIEMENS", (0, 0), (0, 0), "no TableHeight"),
        ("GE MEDICAL SYSTEMS, NUCLEAR", (5 - HALF_WIDTH, -9 - HALF_WIDTH), (5, -9), "GE's rule"),
        ("", (-HALF_WIDTH, -HALF_WIDTH), (0, 0), "GE's rule"),
        ("Mediso", (-HALF_WIDTH, -170), (0, 0), "Mediso"),
    ],
)
def test_a_rule_that_is_not_verified_says_so(vendor, corner, axis, doubt):
    with pytest.warns(EmitomoWarning, match=doubt):
        assert_axis_at(read(by_vendor(vendor, corner)), (*axis, -200))


@pytest.mark.parametrize("corrected", [False, True])
def test_each_head_has_its_own_centre_of_rotation(corrected):
    dataset, shifts = tomo(), (2, -1)
    frames = dataset.pixel_array.reshape(2, -1, ROWS, COLUMNS)
    for detector, shift in zip(dataset.DetectorInformationSequence, shifts, strict=True):
        detector.CenterOfRotationOffset = shift * PIXEL_MM[1]
    if corrected:
        dataset.CorrectedImage = ["UNIF", "COR"]
    else:
        moved = [np.roll(own, shift, axis=2) for own, shift in zip(frames, shifts, strict=True)]
        dataset.PixelData = np.array(moved).tobytes()
    image, clean = emitomo.osem(read(dataset)), emitomo.osem(read(tomo()))
    assert emitomo.compare(image, clean).correlation > 0.999


@pytest.mark.parametrize("pointed_to", [False, True])
def test_a_rotation_item_for_each_head_is_one_rotation(pointed_to):
    dataset = with_tracer(tomo(heads=(30, 210)))
    (first,) = dataset.RotationInformationSequence
    second = item(**{each.keyword: each.value for each in first})
    second.StartAngle, second.RadialPosition = 210, 150
    dataset.RotationInformationSequence.append(second)
    if pointed_to:
        dataset.RotationVector = dataset.DetectorVector
    scan = read(
        dataset, collimator=emitomo.ParallelHoleCollimator(blur_slope=0, blur_intercept_mm=1)
    )
    radii = [np.linalg.norm(orbit.positions_mm[0]) for orbit in scan.geometry.orbits]
    assert (radii, scan.start_seconds[12]) == (pytest.approx([120, 150]), 0)
    assert_axis_at(scan.replace(isotope=None), 0)


def test_a_real_world_mapping_scales_the_counts():
    dataset = tomo()
    dataset.RealWorldValueMappingSequence = [
        item(RealWorldValueSlope=0.5, RealWorldValueIntercept=1.0)
    ]
    assert np.array_equal(read(dataset).counts, read(tomo()).counts / 2 + 1)


def test_of_two_tracers_the_one_in_the_window_is_imaged():
    dataset = with_tracer(tomo(windows=[(126, 154), (60, 80)]))
    dataset.RadiopharmaceuticalInformationSequence.append(
        item(RadionuclideCodeSequence=[item(CodeMeaning="^201^Thallium")])
    )
    assert [read(dataset, energy_window=n).isotope.name for n in (1, 2)] == ["Tc-99m", "Tl-201"]


def test_times_of_few_digits_order_the_files():
    for name, time in (("late", "1030"), ("early", "10")):
        dataset = with_tracer(tomo())
        dataset.AcquisitionDate, dataset.AcquisitionTime = "20240229", time
        save(dataset, name)
    assert read_spect(["late", "early"]).start_seconds[[0, 24]].tolist() == [1800, 0]


@pytest.mark.parametrize(
    ("place", "keyword", "harmless", "value", "kind"),
    [
        ("Detector", "ZoomCenter", [0, 0], [0, 12], EmitomoWarning),
        ("Detector", "GantryDetectorTilt", 0, 3, EmitomoWarning),
        ("Detector", "FocalDistance", 0, 400, EmitomoWarning),
        ("", "TypeOfDetectorMotion", "STEP AND SHOOT", "CONTINUOUS", EmitomoWarning),
        ("", "AcquisitionTerminationCondition", "TIME", "CNTS", EmitomoWarning),
        ("", "CorrectedImage", ["UNIF", "NRGY"], ["UNIF", "SCAT"], EmitomoWarning),
        ("", "ImageType", ["", "", "TOMO"], ["", "", "TOMO", "TRANSMISSION"], InputError),
        ("", "PhaseVector", [1] * 24, [1, 2] * 12, InputError),
    ],
)
def test_a_field_that_is_not_modelled_is_named(place, keyword, harmless, value, kind):
    dataset = tomo()
    holder = dataset[f"{place}InformationSequence"][-1] if place else dataset
    setattr(holder, keyword, harmless)
    read(dataset)
    setattr(holder, keyword, value)
    with pytest.raises(kind, match=keyword):
        read(dataset)


def test_one_head_comes_back_from_interfile_in_its_place():
    dataset = placed(with_tracer(tomo([20], views=24, windows=[(155, 185, 220, 270)]), "In-111"), 0)
    dataset.DetectorInformationSequence[0].CenterOfRotationOffset = 1.5
    emitomo.convert(save(dataset, "scan"), "copy.hs")
    first, copy = (
        emitomo.osem(read_spect(name).replace(calibration_cps_per_mbq=9))
        for name in ("scan", "copy.hs")
    )
    assert copy.grid == first.grid
    np.testing.assert_allclose(copy.data, first.data, atol=1e-5 * first.data.max())
    assert read_spect("copy.hs").window_kev == ((155, 185), (220, 270))
