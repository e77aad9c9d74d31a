"""A small file of each format, and how to read it.

samples/v1 has what emitomo 0.1 wrote, and never changes. samples/foreign has files in the formats
of others. We wrote most, and the test of any other names the program that did.
"""

import shutil
from pathlib import Path

import numpy as np

import emitomo
from emitomo._io.pet.dual_isotope import read_decay_series

FOLDER = Path(__file__).parent / "samples"
GRID = emitomo.Grid.centred((3, 4, 5), (1.5, 2, 2.5), axes="LAS", centre_mm=(1, 2, 3))
RINGS = "v1/pet-scanner.toml"


def copy_to(folder):
    shutil.copytree(FOLDER, folder, dirs_exist_ok=True)


def orbits():
    return emitomo.read_spect([f"v1/orbit-{n}.hs" for n in (1, 2, 3)], geometry="v1/scanner.toml")


def stir():
    files = {name: f"foreign/{name}.txt" for name in ("detector", "collimator")}
    return emitomo.read_spect("foreign/stir.hs", **files)


def listed(path, scanner=None):
    scan = emitomo.read_pet(path, scanner=scanner, **{"axes": "HFS"} if scanner else {})
    return scan.replace(events=emitomo.Events.joined(scan.chunks()))


def resumed():
    options = {"grid": GRID, "iterations": 2, "subsets": 2, "checkpoint": "v1/checkpoint.npz"}
    return emitomo.osem(orbits(), **options)


def resumed_map(iterations=4):
    random = np.random.RandomState(0)  # whose numbers never change
    projector = emitomo.MatrixProjector(random.rand(160, GRID.size) ** 9, GRID, (8, 20))
    scan = emitomo.Scan(np.arange(160).reshape(8, 20) % 17 + 40, projector, background=1)
    return emitomo.reconstruct(scan, iterations=iterations, checkpoint="v2/checkpoint.npz")


# Each reader, and the files that it takes. They are relative to a copy of the folder.
_READERS = {
    orbits: "v1/scanner.toml v1/orbit-1.hs",
    stir: "foreign/stir.hs foreign/detector.txt foreign/collimator.txt",
    resumed: "v1/checkpoint.npz",
    resumed_map: "v2/checkpoint.npz",
    lambda: emitomo.read_geometry("foreign/poses.toml"): "foreign/poses.toml foreign/poses.csv",
    lambda: emitomo.read_image("v1/image.hv"): "v1/image.hv",
    lambda: emitomo.read_image("v1/image.nii"): "v1/image.nii",
    lambda: emitomo.read_image("v1/image.npy"): "v1/image.npy v1/image.npy.json",
    lambda: emitomo.read_pet("v1/sinograms.hs"): "v1/sinograms.hs",
    lambda: emitomo.read_pet("foreign/stir-tof.hs"): "foreign/stir-tof.hs",
    lambda: emitomo.read_normalisation("v2/components.npz"): "v2/components.npz",
    lambda: listed("v2/timed.npy"): "v2/timed.npy.json",
    lambda: emitomo.read_scanner(RINGS): RINGS,
    lambda: emitomo.read_scanner("foreign/crystals.csv"): "foreign/crystals.csv",
    lambda: emitomo.read_scanner("foreign/crystal-map.txt"): "foreign/crystal-map.txt",
    lambda: listed("v1/events.npy"): "v1/events.npy v1/events.npy.json",
    lambda: listed("v1/events.csv", RINGS): "v1/events.csv",
    lambda: emitomo.read_pet("foreign/siemens.s.hdr", scanner=RINGS): "foreign/siemens.s.hdr",
    lambda: listed("foreign/siemens.l.hdr", RINGS): "foreign/siemens.l.hdr foreign/siemens.l",
    lambda: listed("foreign/point.safir", "foreign/crystals.csv"): "foreign/point.safir",
    lambda: emitomo.read_normalisation("v1/normalisation.npz"): "v1/normalisation.npz",
    lambda: emitomo.read_dual_isotope_normalisation("v1/dual-isotope.npz"): "v1/dual-isotope.npz",
    lambda: read_decay_series(
        Path("foreign/decay-series.csv"), "Sc-44m"
    ): "foreign/decay-series.csv",
    lambda: emitomo.read_blood("foreign/sub-01_blood.tsv"): (
        "foreign/sub-01_blood.tsv foreign/sub-01_blood.json"
    ),
    lambda: emitomo.read_blood("foreign/pmod.txt"): "foreign/pmod.txt",
    lambda: emitomo.read_blood("foreign/blood.csv"): "foreign/blood.csv",
    lambda: emitomo.read_dynamic("foreign/frames_pet.nii.gz"): (
        "foreign/frames_pet.nii.gz foreign/frames_pet.json"
    ),
    lambda: emitomo.read_blood("foreign/water.crt"): "foreign/water.crt",
    lambda: emitomo.read_blood("foreign/oxygen.dcv"): "foreign/oxygen.dcv",
    lambda: emitomo.read_image("foreign/ecat-6.img", axes="HFS"): "foreign/ecat-6.img",
    lambda: emitomo.read_oxygen_study("v1-oxygen/study.toml"): "v1-oxygen/study.toml",
    lambda: emitomo.read_design("foreign/design.csv"): "foreign/design.csv",
}
READERS = {name: read for read, names in _READERS.items() for name in names.split()}
TABLES = [name for name in READERS if name.endswith((".csv", ".tsv", "pmod.txt", "map.txt"))]
TEXTS = [n for n in READERS if n in TABLES or n.endswith((".txt", ".toml", ".hs", ".hv", ".hdr"))]
TEXTS += ["foreign/water.crt", "foreign/oxygen.dcv"]
TEXTS += [name for name in READERS if name.endswith(".json")]


def content(value):
    """All that was read, as plain values that can be compared."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [content(each) for each in value]
    if isinstance(value, dict) or hasattr(value, "__dict__"):
        fields = value if isinstance(value, dict) else vars(value)
        return {key: content(each) for key, each in fields.items() if key != "record"}
    return value
