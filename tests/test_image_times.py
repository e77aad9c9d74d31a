"""When an image was taken, and the time to which it is corrected for decay."""

import json
from datetime import datetime
from pathlib import Path

import nibabel
import numpy as np
import pytest

import emitomo
from dicom_files import item, picture, save
from emitomo import EmitomoWarning, InputError, read_dynamic
from emitomo._io.dicom.dataset import moment

RATE = np.log(2) / 122.24
DRUG = item(RadionuclideHalfLife=122.24, RadionuclideCodeSequence=[item(CodeMeaning="^15^Oxygen")])
PLANE = {"PixelSpacing": [2, 2], "SliceThickness": 2, "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
SECONDS = np.array([10.0] * 3 + [30.0] * 2 + [60.0])
STARTS = np.cumsum(SECONDS) - SECONDS


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decay_factor(start_s, seconds):
    """One over the mean of the decay curve, by summation."""
    return 1 / np.exp(-RATE * (start_s + seconds * (np.arange(1000) + 0.5) / 1000)).mean()


def series(each_frame=lambda start_s: {}, private=None, **attributes):
    """Two frames of a minute, from 10:00."""
    Path("series").mkdir(exist_ok=True)
    for n in range(2):
        common = {
            "Modality": "PT",
            "Units": "BQML",
            "ImagePositionPatient": [0, 0, 0],
            "SeriesTime": "1000",
            "AcquisitionTime": f"100{n}",
            "ActualFrameDuration": 60000,
            "DecayCorrection": "START",
            "RadiopharmaceuticalInformationSequence": [DRUG],
        }
        dataset = picture(
            np.full((2, 3), n + 1), **PLANE | common | attributes | each_frame(60 * n)
        )
        if private:
            dataset.add_new(*private)
        save(dataset, f"series/{1 - n}")
    return "series"


def lead_s(image):
    """From the time of the correction to the first frame."""
    return image.start_seconds[0] - image.decay_corrected_to_s


def bids(frames=6, **fields):
    stored = nibabel.Nifti1Image(np.ones((2, 2, 2, frames), "f4"), np.eye(4))
    stored.header.set_xyzt_units("mm")
    nibabel.save(stored, "a_pet.nii")
    usual = {"FrameTimesStart": STARTS, "FrameDuration": SECONDS, "ImageDecayCorrected": True}
    Path("a_pet.json").write_text(json.dumps(usual | fields, default=list))
    return "a_pet.nii"


@pytest.mark.parametrize(
    ("date", "time", "right"),
    [
        ("20200102", "1030", "2020-01-02 10:30"),
        ("20200102", "10", "2020-01-02 10:00"),
        ("2020.01.02", "10:30:05.5 ", "2020-01-02 10:30:05.500"),
        ("20200102103005.25+0100", None, "2020-01-02 10:30:05.250"),
        ("20161231", "235960", "2017-01-01 00:00"),
    ],
)
def test_every_form_of_a_dicom_time_is_read(date, time, right):
    assert moment(date, time) == datetime.fromisoformat(right)


def test_a_date_alone_is_no_moment_and_a_bad_time_is_named():
    assert moment("20200102", "") is None
    with pytest.raises(InputError, match="'2561'"):
        moment("20200102", "2561")


def test_a_reprocessed_series_is_corrected_to_the_start_of_its_scan(cases):
    with pytest.warns(EmitomoWarning, match="11:00:00.*SeriesTime is 1800 s later"):
        image = read_dynamic(cases / "images/reprocessed-series/series")
    assert (image.record["TimeZero"], image.decay_corrected_to_s) == ("11:00:00", 0)
    assert image.start_seconds.tolist() == [150]


def test_start_means_the_acquisitions_if_nothing_says_otherwise(cases):
    with pytest.warns(EmitomoWarning, match=r"SeriesTime is 60 s earlier \(28.8%"):
        image = read_dynamic(cases / "images/pet-series-time/series")
    assert (image.decay_corrected_to_s, image.start_seconds[0]) == (60, 60)
    settled = read_dynamic(cases / "images/pet-series-time/series", decay_corrected_to_s=0)
    assert settled.decay_corrected_to_s == 0


@pytest.mark.parametrize("lead", [0, 60])
def test_the_decay_factor_settles_it(lead):
    def factors(start_s):
        return {"DecayFactor": f"{decay_factor(start_s + lead, 60):.6g}"}

    assert lead_s(read_dynamic(series(factors, SeriesTime="0959"))) == lead


def test_a_decay_factor_that_fits_no_stated_time_is_followed_and_reported():
    folder = series(lambda start_s: {"DecayFactor": f"{decay_factor(start_s + 200, 60):.6g}"})
    with pytest.warns(EmitomoWarning, match="from DecayFactor, but AcquisitionTime is 200 s later"):
        assert lead_s(read_dynamic(folder)) == pytest.approx(200, abs=0.1)


def test_ges_own_scan_time_outlasts_reprocessing():
    private = (0x0009, 0x100D), "DT", "20200101095930"
    folder = series(private=private, Manufacturer="GE MEDICAL SYSTEMS", SeriesTime="1200")
    with pytest.warns(EmitomoWarning, match="SeriesTime is 7230 s later"):
        assert lead_s(read_dynamic(folder)) == 30


def test_a_frame_reference_time_that_disagrees_is_reported():
    assert lead_s(read_dynamic(series(lambda s: {"FrameReferenceTime": 1000 * (s + 30)}))) == 0
    with pytest.warns(EmitomoWarning, match="FrameReferenceTime is 301 s earlier"):
        read_dynamic(series(lambda s: {"FrameReferenceTime": 1000 * (s + 330)}))


def test_frames_with_one_acquisition_time_go_by_their_reference_times():
    def middles(start_s):
        return {"AcquisitionTime": "1000", "FrameReferenceTime": 1000 * (start_s + 30)}

    with pytest.warns(EmitomoWarning, match="timed by FrameReferenceTime"):
        image = read_dynamic(series(middles, SeriesType=["DYNAMIC", "IMAGE"]))
    assert image.start_seconds.tolist() == [0, 60]
    with pytest.raises(InputError, match="gated"):
        read_dynamic(series(middles, SeriesType=["GATED", "IMAGE"]))


def test_an_injection_may_be_days_before_the_scan():
    drug = item(RadionuclideHalfLife=282312, RadiopharmaceuticalStartDateTime="202001010900")
    folder = series(
        DecayCorrection="ADMIN",
        AcquisitionDate="20200104",
        RadiopharmaceuticalInformationSequence=[drug],
    )
    assert lead_s(read_dynamic(folder)) == 73 * 3600


def test_enhanced_pet_has_its_times_with_its_frames():
    groups = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 2 * k])],
            FrameContentSequence=[
                item(FrameAcquisitionDateTime=f"20200101100{n}", FrameAcquisitionDuration=6e4)
            ],
        )
        for k, n in np.ndindex(2, 3)
    ]
    enhanced = picture(
        np.arange(6)[:, None, None] * np.ones((2, 2)),
        Modality="PT",
        PerFrameFunctionalGroupsSequence=groups,
        DecayCorrected="YES",
        DecayCorrectionDateTime="20200101095800",
        **PLANE,
    )
    image = read_dynamic(save(enhanced, "a.dcm"))
    assert image.data[0, 0].tolist() == [[0, 1, 2], [3, 4, 5]]
    assert (image.start_seconds.tolist(), lead_s(image)) == ([0, 60, 120], 120)


def test_convert_keeps_the_times_of_a_series_and_of_one_frame():
    emitomo.convert(series(DecayCorrection="NONE"), "a.nii")
    emitomo.convert("a.nii", "b.nii.gz")
    emitomo.convert("series/0", "c.hv")
    image, last = read_dynamic("b.nii.gz"), read_dynamic("c.hv")
    assert image.data[0, 0, 0].tolist() == [1, 2]
    assert (image.start_seconds.tolist(), last.start_seconds.tolist()) == ([0, 60], [60])
    for each in (image, last):
        assert (each.unit, each.isotope, each.decay_corrected_to_s) == ("Bq/mL", "O-15", None)
        assert (each.record["TimeZero"], each.seconds[0]) == ("10:00:00", 60)
    with pytest.raises(InputError, match="only NIfTI"):
        emitomo.convert("series", "d.hv")


def test_convert_copies_a_sidecar_but_not_who_the_patient_is():
    emitomo.convert(bids(PatientName="Doe", TracerName="water"), "b.nii")
    fields = json.loads(Path("b.json").read_text())
    assert (fields["TracerName"], "PatientName" in fields) == ("water", False)


def test_a_sidecar_may_spell_its_unit_as_dicom_does():
    assert read_dynamic(bids(Units="BQML")).unit == "Bq/mL"
    assert emitomo.read_image(bids(1, Units="BQML")).unit == "Bq/mL"


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            {"FrameTimesStart": STARTS + SECONDS / 2},
            r"frame 4 by \+10 s, frame 6 by \+15 s.*middles",
        ),
        ({"FrameTimesStart": STARTS + SECONDS}, "frame 4 .*ends"),
        ({"FrameDuration": SECONDS / 60}, "frame 2 .*frame 6"),
        ({"FrameTimesStart": 5.0 + 10 * np.arange(6), "FrameDuration": [10] * 6}, "half a frame"),
        ({"FrameDuration": STARTS + SECONDS}, "at which the frames end"),
        ({"ImageDecayCorectionTime": 30}, "is it 'ImageDecayCorrectionTime'"),
        ({"ScaleFactor": [1, 2, 1, 1, 1, 1]}, "ScaleFactor"),
    ],
)
def test_a_sidecar_that_does_not_add_up_is_warned_of(fields, message):
    with pytest.warns(EmitomoWarning, match=message):
        read_dynamic(bids(**fields))


def test_a_pause_is_no_misfit():
    starts = STARTS + 600 * (np.arange(6) > 2)
    assert read_dynamic(bids(FrameTimesStart=starts)).start_seconds.tolist() == starts.tolist()


def test_a_sidecars_decay_factors_must_bear_out_its_reference():
    factors = [decay_factor(start + 45, s) for start, s in zip(STARTS, SECONDS, strict=True)]
    fields = {"DecayCorrectionFactor": factors, "TracerRadionuclide": "O15"}
    assert lead_s(read_dynamic(bids(ImageDecayCorrectionTime=-45, **fields))) == 45
    with pytest.warns(EmitomoWarning, match="45 s apart"):
        read_dynamic(bids(**fields))
