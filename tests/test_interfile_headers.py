"""Interfile's lines and raw data, as every reader gets them, and Interfile images."""

import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest

import emitomo
from emitomo import EmitomoWarning, FileError, Grid, Image, read_image
from emitomo._io.interfile import image_fields as interfile_image_fields
from emitomo._io.interfile import pet_fields as interfile_pet_fields
from emitomo._io.interfile.data import read_data
from emitomo._io.interfile.header import Header

HEADER = """!INTERFILE :=
name of data file := a.v
imagedata byte order := LITTLEENDIAN
!number format := float
!number of bytes per pixel := 4
process status := reconstructed
patient orientation := head_in
patient rotation := supine
!matrix size [1] := 4
!matrix size [2] := 6
!matrix size [3] := 2
scaling factor (mm/pixel) [1] := 1
scaling factor (mm/pixel) [2] := 2
scaling factor (mm/pixel) [3] := 3
"""
VALUES = np.arange(48, dtype="<f4").reshape(2, 6, 4)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image(text, values=VALUES):
    Path("a.hv").write_text(text)
    values.tofile("a.v")
    return read_image("a.hv")


@pytest.mark.parametrize("mark", ["=", ":", ": =", ";=", "=:"])
def test_a_slip_for_the_colon_and_equals_sign_is_read(mark):
    read = image((HEADER + "image scaling factor[1] := 2\n").replace(":=", mark))
    assert np.array_equal(read.data.T, 2 * VALUES)
    assert read.grid == Grid.centred((4, 6, 2), (1, 2, 3))


def test_the_mistyped_projections_read_like_the_good_ones(cases):
    good, equals, unordered = (
        Header(cases / "spect/interfile-defaults" / f"{name}.hs")
        for name in ("good", "equals", "no-order")
    )
    assert equals.text("direction of rotation") == "CCW"
    with pytest.warns(EmitomoWarning, match="no 'imagedata byte order'; taking LITTLEENDIAN"):
        assert np.array_equal(read_data(unordered, (8, 12, 16)), read_data(good, (8, 12, 16)))


@pytest.mark.parametrize("kind", ["u2", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("mean", [0.1, 5, 300, 20_000])
@pytest.mark.parametrize("order", "<>")
def test_the_values_show_an_unstated_byte_order(kind, mean, order):
    values = np.random.default_rng(1).poisson(mean, (2, 6, 400)).astype(order + kind)
    if kind == "f4":
        values = (values * 1.234e-12).astype(order + kind)
    name = {"u": "unsigned integer", "i": "signed integer", "f": "float"}[kind[0]]
    text = HEADER.replace("LITTLEENDIAN", "").replace("float", name).replace("1] := 4", "1] := 400")
    with warnings.catch_warnings(record=True, action="always") as caught:
        read = image(text.replace("pixel := 4", f"pixel := {kind[1]}"), values)
    assert np.array_equal(read.data.T, values)
    assert len(caught) == (order == "<")


@pytest.mark.parametrize(
    ("lines", "slope", "intercept"),
    [
        ("quantification units := 0.25", 0.25, 0),
        ("quantification units := 0.25\nimage scaling factor[1] := 0.25", 0.25, 0),
        ("quantification units := 0.25\nimage scaling factor[1] := 1", 0.25, 0),
        ("quantification units := 0", 1, 0),
        ("quantification units := 9\nNUD/rescale slope := 2\nNUD/rescale intercept := -3", 2, -3),
        ("data rescale slope := 2\ndata rescale offset := 5\nquantification units := 1", 2, 5),
        ("%image slope:=2\n%image intercept:=0.5", 2, 0.5),
        ("image scaling factor[1] := {0.5, 3}", [[[0.5]], [[3]]], 0),
        ("NUD/rescale slope := 0.5\nNUD/rescale slope := 3", [[[0.5]], [[3]]], 0),
    ],
)
def test_each_dialects_scale_is_applied_once(lines, slope, intercept):
    assert np.array_equal(image(HEADER + lines).data.T, VALUES * slope + intercept)


def test_medcons_scaled_integers_give_the_values_back(medcon):
    Image(VALUES.T * 1e4, Grid.centred((4, 6, 2), 2.0)).save("ours.h33")
    options = ["-c", "intf", "-b16", "-qs", "-o", "theirs"]
    subprocess.run([medcon, "-f", "ours.h33", *options], check=True)
    assert "signed integer" in Path("theirs.h33").read_text()
    np.testing.assert_allclose(read_image("theirs.h33").data, VALUES.T * 1e4, atol=20)


def test_stirs_scales_for_an_image_and_its_planes(cases):
    folder = cases / "pet/stir-keys"
    assert read_image(folder / "quantification.hv").data.max() == 0.25
    assert read_image(folder / "plane-scales.hv").data.max(axis=(0, 1)).tolist() == [
        stored * scale
        for stored, scale in zip(
            np.fromfile(folder / "even.v", "<f4").reshape(3, -1).max(1), (1, 0.5, 2), strict=True
        )
    ]


def test_siemens_names_the_unit_where_others_give_a_scale():
    assert image(HEADER + "quantification units:=Bq/ml").unit == "Bq/mL"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("image scaleing factor[1] := 2", "'image scaleing factor.1.' is not known"),
        ("first pixel offset [1] := 2", "is it 'first pixel offset .mm.'"),
        ("image scaling factor[1] 2", "'image scaling factor', which lacks its ':='"),
        ("patient rotation = prone", "a second 'patient rotation'"),
        ("!END OF INTERFILE :=\nimage scaling factor[1] := 2", "factor.1.', after '!END"),
        ("!END OF INTERFILE :=\n" + HEADER, "a second header"),
        ("image scaling factor[1] := 2\nquantification units := 3", "disagrees"),
        ("%image orientation:={-1,0,0,0,1,0}", "'image orientation'"),
        ("start horizontal bed position (mm) := -56", "does not move the image"),
        ("number of image data types := 2", "only the first volume"),
    ],
)
def test_a_line_that_is_not_acted_on_is_named(lines, message):
    with pytest.warns(EmitomoWarning, match=message):
        image(HEADER + lines)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "image scaling factor[1] := {1, 2, 3}", "3 scaling factors, for 2 planes"),
        (HEADER + "image scaling factor[1] := 2\nimage scaling factor[1] := 3", "different values"),
        (
            HEADER.replace("!matrix size [2]", "!END OF INTERFILE :=\nmatrix size [2]"),
            "after '!END",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*ignoring")
def test_contradictions_are_refused(text, message):
    with pytest.raises(FileError, match=message):
        image(text)


def test_no_real_header_has_a_near_miss(data):
    paths = [path for kind in ("hs", "hv", "s.hdr") for path in data.glob(f"*/*.{kind}")]
    assert len(paths) > 20
    for path in paths:
        header = Header(path)
        with warnings.catch_warnings(record=True, action="always") as caught:
            if header.holds_image():
                header.review(interfile_image_fields.FIELDS)
            elif "PET data type" in header:
                header.review(interfile_pet_fields.FIELDS)
        assert [str(each.message) for each in caught] == []


def test_stir_has_the_axis_of_a_pet_image_at_half_its_size(cases):
    sensitivity = read_image(cases / "images/stir-even-size/sens.hv", axes="HFS")
    x, y, _ = (each.ravel() for each in sensitivity.grid.coordinates())
    assert (x[30], y[30]) == pytest.approx((0, 0), abs=1e-6)
    for places, axes in ((x, (1, 2)), (y, (0, 2))):  # a ring's sensitivity is symmetric
        weights = sensitivity.data[1:, 1:].sum(axis=axes)
        assert np.average(places[1:], weights=weights) == pytest.approx(0, abs=0.1)
    sensitivity.save("back.hv")
    assert read_image("back.hv").grid == sensitivity.grid


@pytest.mark.parametrize("name", ["stir-1x7.hv", "attmap.hv"])
def test_stirs_pinhole_images_are_centred_on_the_array(data, name):
    assert not emitomo.read_grid(data / "spark-pinhole" / name).centre_mm.any()


@pytest.mark.parametrize(
    ("lines", "offsets", "centre"),
    [
        ("version of keys := STIR6.0\nimaging modality := PT", (-2, -6, 0), (-0.5, -1, 0)),
        ("version of keys := STIR6.0\nimaging modality := PT", (-1, -6, 4), (0.5, -1, 4)),
        ("version of keys := CASToRv3.1", (0, 0, 5), (0, 0, 5)),
    ],
)
def test_offsets_of_pet_images(lines, offsets, centre):
    keys = "".join(f"first pixel offset (mm) [{n}] := {mm}\n" for n, mm in enumerate(offsets, 1))
    assert image(HEADER + keys + lines).grid.centre_mm == pytest.approx(centre)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("raw.h5", b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        ("a.mhd", b"ObjectType = Image\nNDims = 3\n", "MetaImage"),
        ("a.nrrd", b"NRRD0004\n", "NRRD"),
        ("a.ptd", bytes(range(200)), "Siemens raw data"),
        ("a.s.gz", b"\x1f\x8b\x08\0\0", "gzip"),
        ("pet.img", bytes(400), "Inveon"),
        ("a.par", b"OSMAPOSLParameters :=\ninput file := a.hs\n", "STIR's programs"),
        ("a.mhdr", b"!INTERFILE:=\n%data set [1]:={0,a.s.hdr,a.s}\n", "main header"),
        ("a.n.hdr", b"!INTERFILE:=\n%number of normalization components:=8\n", "normalisation"),
    ],
)
def test_foreign_formats_are_named(name, content, cause):
    Path("pet.img.hdr").write_text("version 001.910\nx_dimension 4\nend_of_header\n")
    Path(name).write_bytes(content)
    for read in (emitomo.info, emitomo.read_pet, emitomo.read_image):
        with pytest.raises(FileError, match=cause):
            read(name)
