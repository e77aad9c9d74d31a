"""Limits on sizes, interrupted writes, and what must stay out of the output."""

import gzip
import io
import signal
import struct
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from matplotlib.text import Text
from scipy.io import savemat

import dicom_files
import emitomo
import sample_files
from conftest import thorough
from emitomo._io.dicom import dataset as dicom
from scenes import edit


@pytest.fixture(autouse=True)
def _samples(tmp_path, monkeypatch):
    sample_files.copy_to(tmp_path)
    monkeypatch.chdir(tmp_path)


def nifti(**fields):
    header = nibabel.load("v1/image.nii").header
    header["vox_offset"] = 352
    for key, value in fields.items():
        header[key] = value
    return written("a.nii.gz", gzip.compress(header.binaryblock + bytes(2**20)))


def written(name, content):
    Path(name).write_bytes(content)
    return name


def archive():
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    )
    with zipfile.ZipFile("a.npz", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("header.npy", claim.getvalue())
    return "a.npz"


def workbook():
    with zipfile.ZipFile("a.xlsx", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("sheet.xml", "a")
        file.infolist()[0].file_size = 2**31 - 9
    return "a.xlsx"


def matlab():
    savemat("a.mat", {"a": np.ones((7, 9))})
    sides = (struct.pack("<2i", *each) for each in ((7, 9), (10**7, 10**7)))
    return written("a.mat", Path("a.mat").read_bytes().replace(*sides))


def read_sinograms(path):
    return emitomo.read_pet(path, scanner=sample_files.RINGS)


@pytest.mark.parametrize(
    ("make", "read", "cause"),
    [
        (lambda: nifti(dim=[3, *[30000] * 3, 1, 1, 1, 1]), emitomo.read_image, "GB of memory"),
        (lambda: nifti(dim=[3, *[400] * 3, 1, 1, 1, 1]), emitomo.read_image, "too short for"),
        (lambda: nifti(vox_offset=2**30), emitomo.read_image, "header of over 64 MB"),
        (archive, emitomo.read_normalisation, "damaged"),
        (workbook, emitomo.read_blood, "unpacks to over 256 MB"),
        (matlab, read_sinograms, "GB of memory"),
        (lambda: written("a.csv", b"1," * 10**6), emitomo.read_design, "line of over"),
    ],
)
def test_a_file_beyond_the_limits_is_refused_before_it_is_unpacked(make, read, cause):
    path = make()
    with pytest.raises(emitomo.InputError, match=cause):
        read(path)  # which also makes the imports
    tracemalloc.start()
    with pytest.raises(emitomo.InputError):
        read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


def test_deflated_dicom_is_read_up_to_a_limit(monkeypatch):
    dataset = dicom_files.tomo()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    assert emitomo.info(dicom_files.save(dataset, Path("a.dcm")))["heads"] == 2
    monkeypatch.setattr(dicom, "_MOST_INFLATED_BYTES", 20_000)
    with pytest.raises(emitomo.TooLargeError, match="unpacks to over"):
        emitomo.info("a.dcm")


def test_a_repair_to_a_nifti_header_is_a_warning():
    with pytest.warns(emitomo.EmitomoWarning, match="pixdim.*non-zero"):
        emitomo.read_image(nifti(pixdim=[-1, 0, 2, 2, 1, 1, 1, 1]))


class Trap:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def test_no_reader_unpickles():
    trap = np.array([Trap()])
    np.save("a.npy", trap)
    np.savez("a.npz", header=trap)
    readers = emitomo.info, emitomo.read_image, read_sinograms, emitomo.read_normalisation
    for read in (*readers, emitomo.read_dual_isotope_normalisation, emitomo.read_planar):
        for path in ("a.npy", "a.npz"):
            with pytest.raises(emitomo.InputError):
                read(path)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("ending", "action"), [("nii", "SIG_DFL"), *((e, "SIG_IGN") for e in ("hv", "npy", "dcm"))]
)
def test_a_full_disk_or_a_kill_leaves_the_earlier_output_whole(ending, action, cli):
    """A limit on the size of files fails a write halfway, and by default kills the writer."""
    emitomo.Image(np.ones((40, 40, 40)), emitomo.Grid.centred(40, 1)).save("large.nii")
    assert cli(f"convert v1/image.nii out/a.{ending}")[0] == 0
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    script = (
        f"import resource as r, signal as s; s.signal(s.SIGXFSZ, s.{action});"
        "r.setrlimit(r.RLIMIT_FSIZE, (50000,) * 2); import emitomo.__main__"
    )
    command = [sys.executable, "-B", "-c", script, "convert", "large.nii", f"out/a.{ending}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert {path: path.read_bytes() for path in before} == before
    if action == "SIG_DFL":
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert (done.returncode, done.stderr.count("\n")) == (1, 1)
        assert done.stderr.startswith(f"emitomo: error: out/a.{ending}: ")
        assert set(Path("out").iterdir()) == set(before)


def test_no_identifier_of_a_patient_reaches_any_output(cli):
    dataset = dicom_files.with_tracer(dicom_files.tomo(heads=(0,)))
    for key in ("PatientName", "PatientID", "AccessionNumber", "StudyDescription"):
        setattr(dataset, key, "SECRET")
    dicom_files.save(dataset, Path("a.dcm"))
    edit("v1/orbit-1.hs", "!GENERAL DATA :=", "patient name := SECRET\n!patient ID := SECRET")
    dataset.PixelSpacing = [98765, 4]
    raw = dicom_files.save(dataset, Path("b.dcm")).read_bytes()
    written("b.dcm", raw.replace(b"98765.0", b"SECRET "))
    grid, orbits = (
        "--shape 8 --voxel-size 4 --subsets 1",
        "v1/orbit-1.hs v1/orbit-2.hs v1/orbit-3.hs",
    )
    results = [
        cli("recon a.dcm -o out/a.dcm", grid),
        cli("recon", orbits, "--geometry v1/scanner.toml -o out/b.hv --checkpoint out/c.npz", grid),
        cli("convert a.dcm out/d.hs"),
        cli("convert v1/orbit-1.hs out/e.hs"),
        *(cli("info --json", name) for name in ("a.dcm", "v1/orbit-1.hs", "b.dcm")),
    ]
    assert [status for status, *_ in results] == [0] * 6 + [1]
    assert "SECRET" not in str(results).upper()
    assert not [path for path in Path("out").iterdir() if b"SECRET" in path.read_bytes().upper()]


@thorough
def test_names_from_files_stay_text_in_tables_and_figures():
    emitomo.write_table([{"=1+1": "@SUM(A1)", "b": "-2+3", "c": -2.5}], "a.csv")
    assert Path("a.csv").read_text() == "'=1+1,b,c\n'@SUM(A1),'-2+3,-2.5\n"
    image = emitomo.read_image("v1/image.nii")
    image.unit = name = r"$\nonsense{$"
    for figure in (
        emitomo.show(image, "a.png"),
        emitomo.overlay({name: image, "b": image}, "a.png"),
    ):
        assert any(name in each.get_text() for each in figure.findobj(Text))
