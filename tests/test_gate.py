"""GATE's ROOT files. Photons fly here to flat sectors, which are built as GATE's repeaters do."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import emitomo
from conftest import lacking
from emitomo import EmitomoWarning, FileError, Grid

SECTORS, MODULES, CRYSTALS, PITCH, RADIUS = 12, (2, 2), (4, 3), 6.5, 100
SOURCE_MM, LIFT_MM = np.array([22.0, -11.0, 5.0]), 40
GRID = Grid.centred((32, 32, 11), (3.25,) * 3, axes="LPS", centre_mm=(0, 0, LIFT_MM))
HEADER = """ROOT header :=
originating system := User_defined_scanner
Number of rings := 6
Number of detectors per ring := 96
Inner ring diameter (cm) := 19.6
Average depth of interaction (cm) := 0.3
Distance between rings (cm) := 0.65
Maximum number of (unmashed) TOF time bins := 15
Size of unmashed TOF time bins (ps) := 100
TOF timing resolution (ps) := 150
GATE scanner type := GATE_Cylindrical_PET
name of data file := a.root
name of input TChain := Coincidences
number of Rsectors := 12
number of modules_Y := 2
number of modules_Z := 2
number of crystals_Y := 4
number of crystals_Z := 3
exclude random events := 0
low energy window (keV) := 0  ; the default
upper energy window (keV):= 1000
end ROOT header :=
"""


def identifiers_and_centres():
    sector, module, crystal = np.indices((SECTORS, 4, 12)).reshape(3, -1)
    y = (module % MODULES[0] * CRYSTALS[0] + crystal % CRYSTALS[0] - 3.5) * PITCH
    z = (module // MODULES[0] * CRYSTALS[1] + crystal // CRYSTALS[0] - 2.5) * PITCH
    turned = (RADIUS + 1j * y) * np.exp(2j * np.pi * sector / SECTORS)
    return (sector, module, crystal), np.column_stack([turned.real, turned.imag, z])


@cache
def branches(count=12_000, randoms=6000, delay_s=0.0):
    random, ((sector, module, crystal), centres) = (
        np.random.default_rng(count),
        identifiers_and_centres(),
    )
    angles, ups = random.uniform(0, 2 * np.pi, count), random.uniform(-0.11, 0.11, count)
    ways = np.column_stack([np.cos(angles), np.sin(angles), ups])
    distances = np.linalg.norm(centres - SOURCE_MM, axis=1)
    ends = [
        (sign * ways @ ((centres - SOURCE_MM).T / distances)).argmax(axis=1) for sign in (1, -1)
    ]
    first = random.integers(len(centres), size=randoms)
    chance = (
        first,
        (first + 48 * random.integers(3, 9, randoms) + random.integers(48, size=randoms)) % 576,
    )
    decays, found = np.sort(random.uniform(0, 2, count + randoms)), {}
    for end, true, other in zip("12", ends, chance, strict=True):
        hit, flight = np.append(true, other), distances[true] / 299.792458e9
        flight = np.append(
            flight + random.normal(0, 45e-12, count), random.uniform(0, 7e-10, randoms)
        )
        places = centres[hit] + random.uniform(-2, 2, (len(hit), 3)) + (0, 0, LIFT_MM)
        own = {
            **{"rsectorID": sector[hit], "moduleID": module[hit], "crystalID": crystal[hit]},
            **{"submoduleID": 0 * hit - 1, "layerID": 0 * hit},
            "eventID": np.arange(len(hit)) + (end == "2") * (np.arange(len(hit)) >= count),
            "comptonPhantom": 1 * (np.arange(len(hit)) % (10 if end == "1" else 4) == 0),
        }
        found |= {name + end: values.astype("i4") for name, values in own.items()}
        found |= {
            f"globalPos{axis}{end}": v.astype("f4") for axis, v in zip("XYZ", places.T, strict=True)
        }
        found[f"time{end}"] = decays + flight + delay_s * (end == "2")
        found[f"energy{end}"] = np.where(np.arange(len(hit)) % 50, 0.511, 0.3).astype("f4")
    return found


def write(path, **trees):
    try:
        import uproot
    except ImportError:
        lacking("the 'gate' extra is not installed")
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            file.mktree(name, {key: values.dtype for key, values in columns.items()}).extend(
                columns
            )


@pytest.fixture
def files(cli):
    write("a.root", Coincidences=branches(), delay=branches(0, 6000, 5e-7))
    Path("a.hroot").write_text(HEADER)
    rings = "rings = 6\ncrystals_per_ring = 96\nradius_mm = 101\nring_pitch_mm = 6.5"
    Path("rings.toml").write_text(f"[pet]\n{rings}\nview_offset_deg = 1.9")


def read(path="a.hroot", *changes, **options):
    text = HEADER
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    Path("a.hroot").write_text(text)
    return emitomo.read_pet(path, axes="LPS", **options)


def test_info_counts_the_kinds_of_coincidence(files, cli):
    expected = {"coincidences": 18_000, "randoms": 6000, "scattered": 3600, "delayeds": 6000}
    for name in ("a.root", "a.hroot"):
        assert json.loads(cli("info --json", name)[1]).items() >= expected.items()


@pytest.mark.parametrize("scanner", ["header", "TOML", "hits"])
def test_a_point_lands_where_gate_had_it_and_its_times_point_there(files, scanner):
    options = {
        "header": {"path": "a.hroot"},
        "TOML": {"path": "a.root", "scanner": "rings.toml", "centre_mm": (0, 0, LIFT_MM)},
        "hits": {"path": "a.root"},
    }[scanner]
    scan = read(tof_resolution_ps=150, **options)
    assert isinstance(scan.scanner, emitomo.CrystalScanner) == (scanner == "hits")
    places = np.moveaxis(np.broadcast_arrays(*GRID.coordinates()), 0, -1) - (0, 0, LIFT_MM)
    near = np.linalg.norm(places - SOURCE_MM, axis=-1) < 25
    timed, summed = (
        emitomo.mlem(s, grid=GRID, iterations=1).data for s in (scan, scan.without_time_of_flight())
    )
    assert timed[near].sum() / timed.sum() > 1.5 * summed[near].sum() / summed.sum()
    image = emitomo.mlem(scan, grid=GRID, iterations=6).data * near
    assert np.tensordot(image, places, 3) / image.sum() == pytest.approx(SOURCE_MM, abs=1)
    assert (scan._count(), scan._duration()) == ((18_000, 6000), pytest.approx(2, abs=0.01))


def test_the_header_chooses_the_events(files):
    assert read("a.hroot", ("random events := 0", "random events := 1"))._count() == (12_000, 0)
    assert read("a.hroot", ("random events := 0", "scattered events := 1"))._count()[0] == 12_600
    scan = read("a.hroot", ("(keV) := 0", "(keV) := 400"))
    assert (scan._count()[0], scan.window_kev) == (17_640, (400, 1000))


def test_a_wrong_numbering_is_caught_by_the_hits(files):
    swapped = ("crystals_Y := 4", "crystals_Y := 2"), ("crystals_Z := 3", "crystals_Z := 6")
    with pytest.raises(FileError, match="crystals from where the scanner's numbering puts them"):
        read(
            "a.hroot",
            *swapped,
            ("modules_Y := 2", "modules_Y := 4"),
            ("modules_Z := 2", "modules_Z := 1"),
        )
    with pytest.raises(FileError, match="make 12 rings of 48"):
        read("a.hroot", *swapped)
    with pytest.warns(EmitomoWarning, match="101 mm from the axis, and the scanner's crystals 153"):
        read("a.hroot", ("19.6", "30"))
    turned = emitomo.RingScanner(
        rings=6, crystals_per_ring=96, radius_mm=101, ring_pitch_mm=6.5, view_offset_deg=1
    )
    with pytest.warns(EmitomoWarning, match=r"view offset of 1\.[89]"):
        read("a.root", scanner=turned, centre_mm=(0, 0, LIFT_MM), time_of_flight=False)
    with (
        pytest.raises(FileError, match="crystals from where"),
        pytest.warns(EmitomoWarning, match="same crystal"),
    ):
        read("a.root", scanner="rings.toml")


def test_virtual_crystals_become_gaps(files):
    from emitomo._io.interfile.header import Header
    from emitomo._io.listmode.gate_header import numbered
    from emitomo._pet.scanner import live_crystals

    gaps = "".join(
        f"Number of virtual {w} crystals per block := 1\n" for w in ("axial", "transaxial")
    )
    Path("a.hroot").write_text(HEADER.replace("number of Rs", gaps + "number of Rs"))
    rings = emitomo.RingScanner(rings=7, crystals_per_ring=120, radius_mm=100, ring_pitch_mm=6)
    names = "rsectorID", "moduleID", "crystalID"
    scanner, numbers = numbered(
        Header(Path("a.hroot")), rings, dict(zip(names, identifiers_and_centres()[0], strict=True))
    )
    assert np.array_equal(np.sort(numbers), np.flatnonzero(live_crystals(scanner)))


def test_the_ecat_system_and_a_file_for_each_tree(files):
    def as_blocks(columns):
        own = {k: v for k, v in columns.items() if not k.startswith(("rsector", "module", "sub"))}
        for end in "12":
            row, side = np.divmod(columns[f"moduleID{end}"], 2)
            own[f"blockID{end}"] = 24 * row + 2 * columns[f"rsectorID{end}"] + side
        return own

    plain = emitomo.Events.joined(read().chunks())
    write("b.Coincidences.root", tree=as_blocks(branches()))
    write("b.delay.root", tree=as_blocks(branches(0, 6000, 5e-7)))
    blocks = "number of Rsectors := 12\nnumber of modules_Y := 2\nnumber of modules_Z := 2"
    changes = (
        ("a.root", "b.Coincidences.root"),
        (blocks, "number of blocks Y := 24\nNumber of blocks Z := 2"),
    )
    events = emitomo.Events.joined(read("a.hroot", *changes).chunks())
    assert np.array_equal([events.crystal_a, events.delayed], [plain.crystal_a, plain.delayed])


def test_stirs_own_headers_give_their_scanners_and_a_template_is_named(data, cli):
    sizes = {
        path.name: emitomo.info(path)["scanner"]["rings"]
        for path in (data / "gate-headers").glob("root_header*.hroot")
        if "template" not in path.name
    }
    assert sizes == {"root_header.hroot": 4, "root_headerECAT.hroot": 64}
    with pytest.raises(FileError, match="is a template"):
        emitomo.read_pet(data / "gate-headers/test_pack.hroot")


def test_other_root_files_are_refused_with_the_cause(files):
    write("singles.root", Singles={"energy": np.ones(3)})
    write("other.root", Coincidences={"time1": np.ones(3), "time2": np.ones(3)})
    Path("cut.root").write_bytes(Path("a.root").read_bytes()[:50_000])
    for name, cause in (
        ("singles", "its trees: Singles"),
        ("other", "no rsectorID1"),
        ("cut", "damaged"),
    ):
        with pytest.raises(FileError, match=cause):
            emitomo.read_pet(f"{name}.root")
