"""Time of flight in each format: its bins, their order and above all their sign.

STIR 6.3.1 wrote samples/foreign/stir-tof.hs, by projecting `blob` with its own ray tracer.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import emitomo
import sample_files
from conftest import thorough
from emitomo import EmitomoWarning, Events, Grid, RingScanner, SinogramLayout, TimeOfFlight
from emitomo._pet.layout import bins_of_pairs, untimed
from emitomo._pet.scanner import live_crystals
from pet_scenes import GRID, SCANNER, SPOTS
from petsird_files import petsird_package
from test_time_of_flight import TIMING, point_events, share_near_source

STIR_GRID = Grid.centred((45, 45, 3), (4.9, 4.9, 10), axes="LPI")
RINGS = """[pet]
rings = 2
crystals_per_ring = 32
radius_mm = 150
ring_pitch_mm = 20
bins = 15
time_of_flight = {fwhm_ps = 250, bin_ps = 80, bins = 21}
"""
SIEMENS = """!INTERFILE:=
name of data file:=a.s
image data byte order:=LITTLEENDIAN
%patient orientation:=HFS
!PET data type:=emission
number format:=float
!number of bytes per pixel:=4
matrix size [1]:=15
matrix size [2]:=16
matrix size [3]:=4
%axial compression:=1
%maximum ring difference:=1
number of rings:=2
%segment table:={2,1,1}
%number of TOF time bins:=7
"""
LISTED = (
    "%LM event and tag words format (bits):=32\n%number of projections:={}\n%number of views:={}"
)


def blob():
    x, y, z = np.meshgrid(*(np.arange(n) - n // 2 for n in STIR_GRID.shape), indexing="ij")
    return np.exp(-((4.9 * x - 45) ** 2 + (4.9 * y + 25) ** 2) / 450) * (1 + z / 3)


@pytest.fixture
def stir(cli):
    for name in ("stir-tof.hs", "stir-tof.s"):
        shutil.copy(sample_files.FOLDER / "foreign" / name, name)
    Path("rings.toml").write_text(RINGS)
    return emitomo.read_pet("stir-tof.hs")


def rewritten(*changes):
    text = Path("stir-tof.hs").read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    Path("a.hs").write_text(text)
    return "a.hs"


def in_siemens_order():
    """STIR's blocks, as its reader of Siemens's files takes them: 0, +1, -1, ..."""
    blocks = np.fromfile("stir-tof.s", "<f4").reshape(7, -1)[[3, 4, 2, 5, 1, 6, 0]]
    low, direct, high = (each.reshape(7, 16, -1, 15) for each in np.split(blocks, [240, 720], 1))
    return np.concatenate([direct, low, high], axis=2).swapaxes(1, 2)


def test_stirs_projection_is_ours_and_not_its_mirror_image(stir):
    assert stir.layout.time_of_flight == TimeOfFlight(fwhm_ps=250, bin_ps=240, bins=7)
    ours = emitomo.SinogramProjector(stir.layout, STIR_GRID).forward(blob())
    same, mirrored = (
        np.corrcoef(p.ravel(), stir.counts.ravel())[0, 1] for p in (ours, ours[:, ::-1])
    )
    assert same > 0.96
    assert mirrored < 0.3
    stir.save("back.hs")
    assert Path("back.s").read_bytes() == Path("stir-tof.s").read_bytes()
    assert emitomo.read_pet("back.hs").scanner.time_of_flight == stir.scanner.time_of_flight


def test_stirs_older_keys_and_its_order_of_bins(stir):
    older = rewritten(
        ("Maximum number of (unmashed) TOF", "Number of TOF"),
        ("Size of unmashed TOF time bins", "Size of timing bin"),
        ("TOF timing resolution", "Timing resolution"),
        (
            "TOF mashing factor := 3",
            "%TOF mashing factor := 3\nTOF bin order := {3,2,1,0,-1,-2,-3}",
        ),
    )
    scan = emitomo.read_pet(older)
    assert scan.layout == stir.layout
    assert np.array_equal(scan.counts, stir.counts[:, ::-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("factor := 3", "factor := 1"), "has 7 time bins, but 21"),
        (("factor := 3", "factor := 3\nTOF bin order := {0,1}"), "each of -3 to 3 once"),
        ((":= 250", ":= 0.25"), "are both in ps"),
    ],
)
def test_time_keys_that_cannot_be_right_are_refused(stir, change, message):
    with pytest.raises(emitomo.FileError, match=message):
        emitomo.read_pet(rewritten(change))


def test_bins_without_a_resolution_are_summed_until_it_is_given(stir, cli):
    path = rewritten(("TOF timing resolution (ps)", ";"))
    status, _, errors = cli("histogram", path, "-o b.hs")
    assert status == 0
    assert "summed, for lack of their resolution (--tof-resolution)" in errors
    assert emitomo.read_pet("b.hs").counts == pytest.approx(stir.counts.sum(axis=1), abs=1e-5)
    assert emitomo.read_pet(path, tof_resolution_ps=250).layout == stir.layout
    with pytest.warns(EmitomoWarning, match="`tof_resolution_ps` has no effect"):
        emitomo.read_pet("b.hs", tof_resolution_ps=250)


@pytest.mark.parametrize(
    "keys", ["", "matrix axis label [4]:=TOF bin\nmatrix size [4]:=7", "matrix size [5]:=7"]
)
def test_siemens_sinograms_begin_with_the_middle_bin(stir, keys):
    in_siemens_order().tofile("a.s")
    Path("a.s.hdr").write_text(SIEMENS.replace("bins:=7", "bins:=1" if keys else "bins:=7") + keys)
    scan = emitomo.read_pet("a.s.hdr", scanner="rings.toml")
    assert scan.layout == stir.layout
    assert np.array_equal(scan.counts, stir.counts)


def test_siemens_events_are_addresses_in_those_sinograms(stir):
    counts = np.rint(3 * in_siemens_order()).astype(int).ravel()
    delayed = 7 * 960 + 5
    np.append(np.repeat(np.arange(counts.size), counts) | 1 << 30, delayed).astype("<u4").tofile(
        "a.s"
    )
    Path("a.l.hdr").write_text(SIEMENS + LISTED.format(15, 16))
    scan = emitomo.read_pet("a.l.hdr", scanner="rings.toml").sinograms()
    assert np.array_equal(scan.counts, np.rint(3 * stir.counts))
    assert scan.delayeds.sum() == 1


@pytest.mark.filterwarnings("ignore:.*views do not divide")
@pytest.mark.parametrize(
    ("system", "rings", "span", "most", "views", "bins", "times", "planes"),
    [(1104, 55, 11, 49, 168, 400, 13, 621), (1208, 80, 19, 79, 50, 520, 33, 815)],
    ids=["mCT", "Vision"],
)
def test_compressed_events_stay_in_their_bins_and_off_the_gaps(
    cli, system, rings, span, most, views, bins, times, planes
):
    Path("a.l.hdr").write_text(
        SIEMENS.replace("rings:=2", f"rings:={rings}\n!originating system:={system}")
        .replace("compression:=1", f"compression:={span}")
        .replace("difference:=1", f"difference:={most}")
        .replace("bins:=7", f"bins:={times}")
        + LISTED.format(bins, views)
    )
    view, plane, place = 7, rings - 10, bins // 2 + 4
    address = ((1 * planes + plane) * views + view) * bins + place
    np.full(2000, address | 1 << 30, "<u4").tofile("a.s")
    scan = emitomo.read_pet("a.l.hdr")
    events, mash = Events.joined(scan.chunks()), scan.scanner.crystals_per_ring // 2 // views
    layout = SinogramLayout(scan.scanner, span=span, mash=mash)
    assert (layout.shape, scan.time_of_flight.bins) == ((views, planes, bins), times)
    first = (planes - 2 * rings + 1) // 2
    found = bins_of_pairs(layout, events.crystal_a, events.crystal_b)
    assert set(found) == {np.ravel_multi_index((view, first + plane, place), layout.shape)}
    assert events.tof_ps == pytest.approx(-scan.time_of_flight.bin_ps)
    assert live_crystals(scan.scanner)[[events.crystal_a, events.crystal_b]].all()
    assert len(set(zip(events.crystal_a, events.crystal_b, strict=True))) > 4


def test_a_file_that_will_not_fit_is_refused_with_what_would(stir, cli, monkeypatch):
    monkeypatch.setattr("emitomo._pet.room.memory_bytes", lambda: 25_000)
    status, _, errors = cli("histogram stir-tof.hs -o a.hs")
    assert (status, "they would fit with" in errors, "--no-tof" in errors) == (1, True, True)
    assert cli("histogram stir-tof.hs --no-tof -o a.hs")[0] == 0


def test_the_presets_have_their_makers_numbers_of_crystals():
    for name, crystals in (("mCT", 32_448), ("Biograph Vision 600", 60_800)):
        assert live_crystals(RingScanner.named(name)).sum() == crystals


def test_one_iteration_on_petsird_finds_the_source(data):
    petsird_package()
    path, grid = data / "petsird-tof/point.petsird", Grid.centred((40, 40, 12), 4, axes="LPS")

    def share(**options):
        image = emitomo.mlem(emitomo.read_pet(path, axes="LPS", **options), grid=grid, iterations=1)
        places = np.moveaxis(np.indices(grid.shape), 0, -1) - (np.array(grid.shape) - 1) / 2
        near = np.linalg.norm(4 * places - (30, 15, 10), axis=-1) < 25
        return image.data[near].sum() / image.data.sum()

    assert share() > 0.8
    assert share(time_of_flight=False) < 0.5


def test_a_table_has_times_in_any_unit_and_needs_their_resolution(cli):
    events = point_events()
    columns = np.column_stack([events.crystal_a, events.crystal_b, events.tof_ps / 1000])
    np.savetxt("a.csv", columns, "%g", ",", header="crystal_a,crystal_b,TOF (ns)", comments="")
    terms = {"scanner": SCANNER, "axes": "LPI"}
    with pytest.warns(EmitomoWarning, match="without their resolution .`tof_resolution_ps`"):
        assert not emitomo.read_pet("a.csv", **terms).time_of_flight
    scan = emitomo.read_pet("a.csv", tof_resolution_ps=150, **terms)
    assert scan.sinograms().counts.sum() == scan.without_time_of_flight().sinograms().counts.sum()
    assert share_near_source(emitomo.mlem(scan, grid=GRID, iterations=1)) > 0.85


def test_saved_scans_keep_their_times_their_terms_and_their_gaps(cli):
    scanner = replace(SCANNER, gap_every_ring=3)
    events = point_events(randoms=3000)
    listed = emitomo.ListModeScan(
        events, scanner, time_of_flight=TIMING, mu=SPOTS.attenuation(GRID)
    )
    listed.save("a.npy")
    listed.without_time_of_flight().save("summed.npy")
    back = emitomo.read_pet("a.npy")
    assert (back.time_of_flight, back.scanner) == (TIMING, scanner)
    assert np.array_equal(Events.joined(back.chunks()).tof_ps, events.tof_ps)
    assert not emitomo.read_pet("summed.npy").time_of_flight

    scan = listed.sinograms(SinogramLayout(scanner, span=3, time_of_flight=TIMING))
    scan = scan.replace(background=np.random.default_rng(0).random(scan.counts.shape))
    scan.save("a.hs")
    image = SPOTS.image(GRID)
    for wish, own in ((None, scan), (False, scan.without_time_of_flight())):
        back = emitomo.read_pet("a.hs", time_of_flight=wish)
        assert back.layout == own.layout
        assert np.array_equal(back.counts, own.counts)
        np.testing.assert_allclose(back.expected_counts(image), own.expected_counts(image), 1e-5)


def test_the_commands_keep_mash_and_sum_the_bins(cli):
    emitomo.ListModeScan(point_events(randoms=500), SCANNER, time_of_flight=TIMING).save("a.npy")
    SPOTS.image(GRID).save("like.nii")
    assert cli("histogram a.npy --span 3 --tof-mash 3 -o a.hs")[0] == 0
    layout = emitomo.read_pet("a.hs").layout
    assert layout.time_of_flight == TIMING.mashed(3)
    assert json.loads(cli("info a.hs --json")[1])["time_of_flight"]["bin_ps"] == 300
    assert cli("histogram a.hs --no-tof -o b.hs")[0] == 0
    assert emitomo.read_pet("b.hs").layout == untimed(layout)
    assert "--tof-mash needs time bins" in cli("histogram b.hs --tof-mash 3 -o c.hs")[2]
    shares = []
    for words in ("a.npy", "a.hs --delayeds b.hs --randoms none", "a.hs --no-tof"):
        assert (
            cli("recon", words, "--algorithm mlem --iterations 1 --like like.nii -o a.nii")[0] == 0
        )
        shares.append(share_near_source(emitomo.read_image("a.nii")))
    assert shares[0] > shares[1] > 0.6 > shares[2]


@thorough
@pytest.mark.parametrize("name", ["a.npy", "a.hs"])
def test_ranks_give_the_serial_image(cli, mpiexec, name):
    scan = emitomo.ListModeScan(point_events(randoms=3000), SCANNER, time_of_flight=TIMING)
    scan = scan.replace(mu=SPOTS.attenuation(GRID))
    (scan if name == "a.npy" else scan.sinograms()).save(name)
    words = f"recon {name} --iterations 2 --subsets 2 --shape 24 24 11 --voxel-size 6 6 3.5"
    assert cli(words, "-o serial.nii")[0] == 0
    serial = emitomo.read_image("serial.nii").data
    for way in ("auto", "slabs", "views"):
        mpiexec(2, "-m", "emitomo", *words.split(), "--decomposition", way, "-o", "two.nii")
        assert np.abs(emitomo.read_image("two.nii").data - serial).max() < 1e-4 * serial.max()
