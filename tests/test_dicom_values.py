"""The values and the unit of DICOM images: compression, mappings, makers' factors and padding."""

import json
import shutil
import subprocess
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK
from pydicom import uid
from pydicom.encaps import encapsulate

import emitomo
from dicom_files import item, picture, save
from emitomo import EmitomoWarning, FileError, Grid, Image, read_image
from emitomo._io.dicom import dataset as dicom

STORED = np.arange(12).reshape(3, 4) * 100
SAMPLES = Path(pydicom.__file__).parent / "data/test_files"
PLANE = {
    "PixelSpacing": [2, 3],
    "SliceThickness": 4,
    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    "ImagePositionPatient": [0, 0, 0],
}
ENCODERS = {
    uid.JPEGLosslessSV1: lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def one_slice(stored=STORED, **attributes):
    return picture(stored, **{"Modality": "PT"} | PLANE | attributes)


def read(dataset):
    image = read_image(save(dataset, "a.dcm"))
    return image.data[..., 0].T, image.unit


def mapping(code, first=0, last=65535, **attributes):
    dataset = item(MeasurementUnitsCodeSequence=[item(CodeValue=code)], **attributes)
    dataset.add_new("RealWorldValueFirstValueMapped", "US", first)
    dataset.add_new("RealWorldValueLastValueMapped", "US", last)
    return dataset


def compressed(syntax, stream, stored=STORED, **attributes):
    dataset = one_slice(stored, **attributes)
    dataset.PixelData, dataset.file_meta.TransferSyntaxUID = encapsulate([stream]), syntax
    dataset["PixelData"].VR = "OB"
    return dataset


@pytest.mark.parametrize("name", ["jpeg_ls_lossless", "jp2klossless", "RLE"])
def test_a_compressed_image_is_its_plain_original(name):
    plain = read_image(SAMPLES / "MR_small.dcm")
    assert emitomo.compare(read_image(SAMPLES / f"MR_small_{name}.dcm"), plain).identical


def test_projections_in_lossless_jpeg_are_what_gdcm_decodes(cases):
    path = cases / "spect/jpeg-lossless/tomo.dcm"
    theirs = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path))
    assert theirs.max() > 100
    assert np.array_equal(dicom.read_frames(path, dicom.read_header(path)), theirs)


@pytest.mark.parametrize("syntax", ENCODERS, ids=lambda each: each.keyword)
def test_compression_keeps_negative_values_and_a_cut_frame_is_refused(syntax):
    signed = np.random.default_rng(0).integers(-2000, 2000, (16, 20)).astype("<i2")
    stream = ENCODERS[syntax](signed.view("<u2"))
    values, _ = read(compressed(syntax, stream, np.zeros((16, 20)), PixelRepresentation=1))
    assert np.array_equal(values, signed)
    with pytest.raises(FileError, match="frame 1 is too short or damaged"):
        read(compressed(syntax, stream[:-200], np.zeros((16, 20))))
    with pytest.raises(FileError, match="frame 1 is too short or damaged"):
        read(compressed(syntax, stream))


def test_lossy_compression_is_warned_of():
    with pytest.warns(EmitomoWarning, match="lossy compression"):
        read(one_slice(LossyImageCompression="01"))


def test_each_frame_of_enhanced_pet_has_its_own_mapping(cases):
    image = read_image(cases / "images/enhanced-pet-mapping/enhanced.dcm")
    assert (image.data[1, 2].tolist(), image.unit) == ([500, 2000, 8000], "Bq/mL")


def test_a_mapping_replaces_the_whole_rescale_and_activity_is_preferred():
    mappings = [
        mapping("g/ml{SUVbw}", RealWorldValueSlope=0.001, RealWorldValueIntercept=0),
        mapping("Bq/ml", RealWorldValueSlope=3, RealWorldValueIntercept=0),
    ]
    rescale = {"RescaleSlope": 7, "RescaleIntercept": -50}
    values, unit = read(one_slice(RealWorldValueMappingSequence=mappings, **rescale))
    assert (values.tolist(), unit) == ((3 * STORED).tolist(), "Bq/mL")
    assert read(one_slice(RealWorldValueMappingSequence=mappings[:1]))[1] == "g/mL"


def test_mappings_may_be_tables_and_may_cover_ranges():
    table = mapping("Bq/ml", 2, 4, RealWorldValueLUTData=[4.0, 9.0, 16.0])
    line = mapping("Bq/ml", 5, 9, RealWorldValueSlope=10, RealWorldValueIntercept=1)
    both = one_slice(np.array([[2, 3, 4, 5, 9]]), RealWorldValueMappingSequence=[table, line])
    assert read(both)[0].tolist() == [[4, 9, 16, 51, 91]]
    with pytest.warns(EmitomoWarning, match="beyond RealWorldValueFirstValueMapped"):
        read(one_slice(RealWorldValueMappingSequence=[line]))


def test_a_modality_table_is_looked_up():
    table = item()
    table.add_new("LUTDescriptor", "US", [3, 1, 16])
    table.add_new("LUTData", "US", [10, 40, 90])
    assert read(one_slice(np.array([[1, 3, 2]]), ModalityLUTSequence=[table]))[0].tolist() == [
        [10, 90, 40]
    ]


@pytest.mark.parametrize(("element", "unit"), [(0x1009, "Bq/mL"), (0x1000, "g/mL")])
def test_philips_counts_have_a_factor(element, unit):
    dataset = one_slice(Manufacturer="Philips Medical Systems", Units="CNTS", RescaleSlope=2)
    assert read(dataset)[1] == "counts"
    dataset.add_new((0x7053, element), "UN", b"0.25")
    values, found = read(dataset)
    assert (values.tolist(), found) == ((STORED / 2).tolist(), unit)


@pytest.mark.parametrize(("modality", "blank"), [("CT", -1000), ("PT", 0)])
def test_padding_is_not_taken_for_matter_or_activity(modality, blank):
    dataset = one_slice(Modality=modality)
    dataset.add_new("PixelPaddingValue", "US", 1100)
    dataset.add_new("PixelPaddingRangeLimit", "US", 1000)
    assert read(dataset)[0][2].tolist() == [800, 900, blank, blank]


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"Units": "BQML", "CorrectedImage": ["DECY"]}, "not corrected for attenuation"),
        ({"Modality": "CT", "RescaleType": "Z_EFF"}, "not Hounsfield units"),
        ({"Modality": "CT", "GantryDetectorTilt": 12}, "'GantryDetectorTilt' = 12"),
        ({"Modality": "NM", "ImageType": ["ORIGINAL", "PRIMARY", "STATIC"]}, "planar views"),
        ({"AnatomicalOrientationType": "QUADRUPED"}, "dorsal"),
        ({"RescaleSlope": 0}, "'RescaleSlope' = 0"),
    ],
)
def test_a_field_that_changes_the_meaning_is_named(attributes, message):
    with pytest.warns(EmitomoWarning, match=message):
        read(one_slice(**attributes))


def test_a_gated_volume_is_not_stacked():
    gated = picture([STORED] * 2, Modality="NM", TimeSlotVector=[1, 2], **PLANE)
    with pytest.raises(FileError, match="gated"):
        read(gated)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.hv", "a.npy", "a.dcm"])
def test_the_tube_voltage_follows_a_ct(cases, name):
    ct = read_image(cases / "images/ct-kvp/kvp50")
    assert ct.reoriented("RAS").resampled(Grid.centred(3, 9.0)).record == {"kvp": 50}
    emitomo.convert(cases / "images/ct-kvp/kvp140", name)
    assert (read_image(name).record, read_image(name).unit) == ({"kvp": 140}, "HU")
    ct.save(name)
    assert read_image(name).record == {"kvp": 50}
    Path("a.json").write_text("{}")
    with pytest.warns(EmitomoWarning, match="without its kvp"):
        ct.save(name)
    assert json.loads(Path("a.json").read_text()) == {}


@pytest.mark.parametrize("unit", ["HU", "mL/100 g/min", "fraction"])
def test_what_we_write_keeps_its_unit_and_claims_no_date(unit):
    data = STORED[..., None] - [300, 1000]
    Image(data, Grid.centred(data.shape, 2.0, axes="LPS"), unit=unit).save("a.dcm")
    back = read_image("a.dcm")
    assert (back.data.tolist(), back.unit) == (data.tolist(), unit)
    header = pydicom.dcmread("a.dcm")
    assert not any(header.get(f"{kind}Date") for kind in ("Study", "Series", "Acquisition"))
    if validator := shutil.which("dciodvfy"):
        report = subprocess.run([validator, "a.dcm"], capture_output=True, text=True).stderr
        errors = [line for line in report.splitlines() if line.startswith("Error")]
        assert ("NMImage" in report, errors) == (True, [])


def test_a_range_too_wide_for_16_bits_is_warned_of():
    data = np.full((8, 8, 8), 0.5)
    data[0, 0, 0] = 1e9
    with pytest.warns(EmitomoWarning, match="16 bits"):
        Image(data, Grid.centred(8, 1.0)).save("a.dcm")
