"""SUV by body weight, from DICOM series that hold other kinds of value."""

from pathlib import Path

import numpy as np
import pytest

import dicom_files
import emitomo

RATE = np.log(2) / 6586.2


def series(values, heights=(0, 4), times=("110000",) * 2, **attributes):
    Path("pet").mkdir()
    drug = dicom_files.item(
        RadionuclideHalfLife=6586.2,
        RadionuclideTotalDose=3e8,
        RadiopharmaceuticalStartTime="100000",
    )
    common = {
        **{
            "Modality": "PT",
            "PatientWeight": 70,
            "DecayCorrection": "START",
            "SeriesTime": "110000",
        },
        **{"ActualFrameDuration": 300_000, "RadiopharmaceuticalInformationSequence": [drug]},
        **{"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "SeriesInstanceUID": "1.2.3"},
        "PixelSpacing": [2, 2],
    }
    for n, (value, height, time) in enumerate(zip(values, heights, times, strict=True)):
        own = {
            "RescaleSlope": f"{value:.8g}",
            "ImagePositionPatient": [0, 0, height],
            "AcquisitionTime": time,
        }
        dicom_files.save(
            dicom_files.picture(np.ones((2, 2)), **common | own | attributes), f"pet/{n}.dcm"
        )
    return "pet"


@pytest.mark.parametrize(
    ("kind", "sex", "size"),
    [
        ("BW", "F", 70),
        ("LBM", "M", 57.8),
        ("LBMJAMES128", "M", 56.52),
        ("LBMJAMES128", "F", 51.22),
        ("LBMJANMA", "M", 55.857),
        ("IBW", "O", 69.405),
        ("BSA", "M", 18.481),
    ],
)
def test_another_type_of_suv_becomes_that_by_weight(cli, kind, sex, size):
    """The sizes of a person of 70 kg and 175 cm, in kg or in 1,000 cm2."""
    stated = {"Units": "CM2ML" if kind == "BSA" else "GML", "SUVType": kind, "PatientSex": sex}
    assert cli("suv", series([2 * size / 70] * 2, PatientSize=1.75, **stated), "-o a.nii")[::2] == (
        0,
        "",
    )
    image = emitomo.read_image("a.nii")
    assert (image.unit, image.data) == ("g/mL", pytest.approx(2, rel=1e-4))
    (row,) = emitomo.region_table(emitomo.read_image("pet"), np.ones((2, 2, 2)), weight_kg=35)
    assert row["suv_mean"] == pytest.approx(1, rel=1e-4)


def test_an_suv_that_cannot_be_turned_says_why(cli):
    image = emitomo.read_image(series([1, 1], Units="GML", SUVType="LBM"))
    with pytest.raises(emitomo.InputError, match="type LBM, without the body size"):
        emitomo.suv_image(image)
    with pytest.raises(emitomo.InputError, match="only `weight_kg` can apply"):
        emitomo.suv_image(image, dose_mbq=100)


@pytest.mark.filterwarnings("ignore:.*slices start 1200 s apart")
def test_uncorrected_beds_each_take_their_own_time(cli):
    left = [np.exp(-RATE * np.linspace(start, start + 300, 99)).mean() for start in (3600, 4800)]
    values, times = 3e8 / 70e3 * np.array(left), ("110000", "112000")
    image = emitomo.read_image(series(values, (9, 5), times, Units="BQML", DecayCorrection="NONE"))
    for each in (image, image.reoriented("RAI")):
        assert emitomo.suv_image(each).data == pytest.approx(1, rel=1e-4)
