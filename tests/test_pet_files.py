"""PET's files and commands."""

import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest

import emitomo
from conftest import thorough
from emitomo import EmitomoWarning, Events, ListModeScan, SinogramLayout, simulate
from emitomo._pet.acquisition import totals_of
from emitomo._pet.events import event_columns
from pet_scenes import BODY, EFFICIENCIES, GRID, SCANNER, SPOTS, crystal_pairs, flatness
from petsird_files import write_petsird

TOML = """[pet]
rings = 6
crystals_per_ring = 96
radius_mm = 110
ring_pitch_mm = 7
view_offset_deg = 11
bins = 57
"""
SIEMENS = """!INTERFILE:=
!originating system:=1234
%SMS-MI header name space:=sinogram subheader
name of data file:=a.s
image data byte order:=LITTLEENDIAN
%patient orientation:=HFS
!PET data type:=emission
number format:=signed integer
!number of bytes per pixel:=2
matrix size [1]:=57
matrix size [2]:=48
matrix size [3]:=36
%axial compression:=1
%maximum ring difference:=5
number of rings:=6
%segment table:={6,5,5,4,4,3,3,2,2,1,1}
!image duration (sec):=20
"""


@pytest.fixture(scope="module")
def listed():
    terms = {"seconds": 20, "efficiencies": EFFICIENCIES, "window_ns": 4000}
    return simulate.pet_events(SPOTS.scaled(100), SCANNER, **terms)


@pytest.fixture
def files(listed, cli):
    Path("scanner.toml").write_text(TOML)
    listed.save("events.npy")
    listed.sinograms(SinogramLayout(SCANNER, span=3)).save("a.hs")
    listed.mu.save("mu.nii")
    listed.normalisation.save("norm.npz")
    SPOTS.image(GRID).save("truth.nii")


def same_counts(scan, other, layout=None):
    a, b = (each.sinograms(layout or SinogramLayout(SCANNER)) for each in (scan, other))
    return np.array_equal(a.counts, b.counts) and np.array_equal(a.delayeds, b.delayeds)


def siemens_order(sinograms):
    """[plane, view, bin], with the segments as 0, -1, +1, ..."""
    segments = np.split(sinograms, np.cumsum(SinogramLayout(SCANNER).segment_planes)[:-1], axis=1)
    return np.hstack([segments[n] for n in (5, 4, 6, 3, 7, 2, 8, 1, 9, 0, 10)]).swapaxes(0, 1)


@pytest.mark.parametrize(
    "options", [{}, {"span": 3, "mash": 2}, {"span": 2, "bins": 41, "bin_mm": 3.3}], ids=str
)
def test_sinograms_come_back_whole(listed, cli, options):
    scan = listed.replace(axes="FFP", start_seconds=2, seconds=15)
    scan = scan.sinograms(SinogramLayout(SCANNER, **options))
    scan.save("a.hs")
    back = emitomo.read_pet("a.hs")
    assert same_counts(back, scan, scan.layout)
    for name in ("layout", "axes", "isotope", "seconds", "start_seconds", "summed"):
        assert getattr(back, name) == getattr(scan, name)


def test_siemens_sinograms_have_their_own_order_and_their_randoms(listed, files):
    scan = listed.sinograms()
    np.array([siemens_order(scan.counts), siemens_order(scan.delayeds)], "<i2").tofile("a.s")
    second = (
        f"scan data type description [2]:=randoms\ndata offset in bytes [2]:={scan.counts.size * 2}"
    )
    Path("a.s.hdr").write_text(SIEMENS + second)
    assert same_counts(emitomo.read_pet("a.s.hdr", scanner="scanner.toml"), scan)


@thorough
def test_siemens_events_are_addresses_in_those_sinograms(files):
    layout = SinogramLayout(SCANNER)
    bins = siemens_order(np.arange(np.prod(layout.shape)).reshape(layout.shape)).ravel()
    addresses = np.array([7, 50_000, 98_495])
    words = [0x80000000, 7 | 1 << 30, 0xE0000001, 0x80000064, 50_000, 98_495 | 1 << 30]
    np.array(words, "<u4").tofile("a.s")
    more = "%LM event and tag words format (bits):=32\n%number of projections:=57\n"
    Path("a.l.hdr").write_text(SIEMENS + more + "%number of views:=48")
    events = Events.joined(emitomo.read_pet("a.l.hdr", scanner=SCANNER).chunks())
    pairs = crystal_pairs(layout)
    expected = [pairs[np.unravel_index(each, layout.shape)][0] for each in bins[addresses]]
    assert list(zip(events.crystal_a, events.crystal_b, strict=True)) == expected
    assert events.delayed.tolist() == [False, True, False]
    assert events.time_s == pytest.approx([0, 0.1, 0.1], abs=0.001)


def test_time_of_flight_is_summed_with_a_notice(files):
    scan = emitomo.read_pet("a.hs")
    lines = [line for line in Path("a.hs").read_text().splitlines() if "delayeds" not in line]
    Path("a.hs").write_text("\n".join([*lines[:-1], "matrix size [5] := 2"]))
    with pytest.warns(EmitomoWarning, match="2 time bins are summed"):
        assert np.array_equal(emitomo.read_pet("a.hs").counts, scan.counts + scan.delayeds)


def test_a_saved_table_of_events_comes_back_whole(listed, files):
    back = emitomo.read_pet("events.npy")
    assert (back.scanner, back.isotope, back.seconds) == (SCANNER, listed.isotope, 20)
    table = np.load("events.npy")
    for name, column in event_columns(Events.joined(back.chunks())).items():
        assert np.array_equal(column, getattr(listed.events, name))
        assert np.array_equal(column, table[name])


@pytest.mark.parametrize(
    ("headings", "row", "encoding"),
    [
        ("crystal_a,crystal_b,time_s,delayed", "{a},{b},{t},{d:d}", "utf-8"),
        (
            "Run 4;;\r\n\r\nDelayed;Time (s);Crystal A;Crystal B;",
            "{d};{comma};{a};{b};\r",
            "utf-16",
        ),
        (
            "# ring_a detector_a ring_b detector_b delayed",
            "{ra} {da}  {rb} {db} {d:d}",
            "utf-8-sig",
        ),
    ],
)
def test_text_tables_read_like_the_events(listed, files, headings, row, encoding):
    events, rows = listed.events[:2000], []
    for a, b, t, d in zip(*(each.tolist() for each in event_columns(events).values()), strict=True):
        places = {"ra": a // 96, "da": a % 96, "rb": b // 96, "db": b % 96}
        rows.append(row.format(a=a, b=b, t=t, d=d, comma=f"{t:.6f}".replace(".", ","), **places))
    Path("events.csv").write_bytes("\n".join([headings, *rows]).encode(encoding))
    back = emitomo.read_pet("events.csv", scanner="scanner.toml", axes="HFS")
    assert same_counts(back, listed.replace(events=events))


def test_petsird_gives_its_rings_events_and_efficiencies(listed, tmp_path):
    events = listed.events[::10]
    write_petsird(tmp_path / "a.bin", SCANNER, events, efficiencies=EFFICIENCIES)
    with pytest.warns(EmitomoWarning, match="no orientation"):
        scan = emitomo.read_pet(tmp_path / "a.bin")
    assert isinstance(scan.scanner, emitomo.RingScanner)
    back = Events.joined(scan.chunks())

    def middles(scanner, events):
        both = scanner.positions_mm[events.crystal_a] + scanner.positions_mm[events.crystal_b]
        return np.sort(both @ [1, 2, 3] + 1e4 * events.delayed + 1e5 * (events.time_s // 0.5))

    np.testing.assert_allclose(middles(scan.scanner, back), middles(SCANNER, events), atol=0.02)
    orders = [np.argsort(each.positions_mm @ [1, 0.37, 99]) for each in (scan.scanner, SCANNER)]
    np.testing.assert_allclose(
        scan.normalisation.crystals[orders[0]], EFFICIENCIES[orders[1]], 1e-5
    )
    (tmp_path / "b.bin").write_bytes((tmp_path / "a.bin").read_bytes()[:-99])
    with pytest.raises(emitomo.FileError, match="truncated record"):
        emitomo.info(tmp_path / "b.bin")


@thorough
@pytest.mark.parametrize(
    ("headings", "scale", "labelled"),
    [("", 1, True), ("x (cm),y (cm),z (cm)\n", 0.1, False), ("#ring,det,x,y,z\n", 1, True)],
)
def test_tables_of_crystals(tmp_path, headings, scale, labelled):
    labels = np.divmod(np.arange(len(SCANNER)), 96) if labelled else ()
    for bend, kind in ((1, emitomo.RingScanner), ((1.1, 1, 1), emitomo.CrystalScanner)):
        rows = np.column_stack([*labels, SCANNER.positions_mm * bend * scale])
        np.savetxt(tmp_path / "map.txt", rows, "%.4f", ",", header=headings, comments="")
        scanner = emitomo.read_scanner(tmp_path / "map.txt")
        assert isinstance(scanner, kind)
        np.testing.assert_allclose(scanner.positions_mm, SCANNER.positions_mm * bend, atol=0.01)


@pytest.mark.parametrize(
    ("options", "method", "arguments"),
    [
        ("events.npy", "osem", {}),
        (
            "a.hs --subsets 4 --metz 6 --metz-power 2",
            "osem",
            {"subsets": 4, "metz_mm": 6, "metz_power": 2},
        ),
        ("a.hs --algorithm ems --iterations 2", "ems", {"iterations": 2}),
        (
            "a.hs --algorithm fbp --filter ramp --cutoff 0.6",
            "fbp",
            {"filter": "ramp", "cutoff": 0.6},
        ),
        ("a.hs --algorithm ssrb", "ssrb", {}),
        ("a.hs --algorithm 3drp", "fbp3d", {}),
    ],
)
def test_recon_gives_what_python_gives(listed, files, cli, options, method, arguments):
    model = "--mu mu.nii --normalisation norm.npz --dead-time 1e-5 --like truth.nii -o out.nii"
    assert cli("recon", options, model)[::2] == (0, "")
    scan = listed if "events" in options else listed.sinograms(SinogramLayout(SCANNER, span=3))
    expected = getattr(emitomo, method)(scan.replace(dead_time_s=1e-5), grid=GRID, **arguments)
    image = emitomo.read_image("out.nii")
    assert image.unit == "Bq/mL"
    assert emitomo.compare(image, expected).rms_error_percent < 0.01


def test_frames_make_a_4d_image_with_bids_times(listed, files, cli):
    model = "--normalisation norm.npz --mu mu.nii --like truth.nii --algorithm mlem --iterations 2"
    assert cli("recon events.npy --frames 2x4 12 -o pet.nii.gz", model)[::2] == (0, "")
    facts, frames = json.loads(Path("pet.json").read_text()), nibabel.load("pet.nii.gz").get_fdata()
    assert (facts["FrameTimesStart"], facts["FrameDuration"]) == ([0, 4, 8], [4, 4, 12])
    assert (facts["Units"], facts["ImageDecayCorrected"]) == ("Bq/mL", True)
    assert facts["TracerRadionuclide"] == "F18"
    for number, times in enumerate(("--duration 4", "--start 4 --duration 4")):
        assert cli(f"histogram events.npy -o {number}.hs", times)[0] == 0
    assert cli("recon 0.hs 1.hs -o two.nii", model)[::2] == (0, "")
    two = nibabel.load("two.nii").get_fdata()
    np.testing.assert_allclose(two, frames[..., :2], atol=0.01 * frames.max())


@thorough
def test_the_commands_go_from_a_cylinder_to_bq_per_ml(cli):
    wide = replace(BODY, radius_mm=75, centre_mm=(0, 0, 0), value=800)
    for name, shape in (("wide", wide), ("body", replace(BODY, value=1200))):
        phantom = simulate.Phantom([shape])
        simulate.pet_events(phantom, SCANNER, seconds=60, efficiencies=EFFICIENCIES).save(
            f"{name}.npy"
        )
    phantom.attenuation(GRID).save("mu.nii")
    assert cli("pet-normalisation wide.npy --cylinder-radius 75 --activity 800 -o n.npz")[0] == 0
    status, output, _ = cli("histogram body.npy --span 3 --mash 2 --json -o body.hs")
    assert (status, json.loads(output)["prompts"]) == (0, len(np.load("body.npy")))
    assert cli("recon body.hs --normalisation n.npz --mu mu.nii --like mu.nii -o a.nii")[0] == 0
    assert flatness(emitomo.read_image("a.nii"), 1200) == pytest.approx(1, abs=0.03)


@thorough
def test_histogramming_needs_no_more_memory_for_more_events(listed, tmp_path):
    peaks = []
    for count in (10**6, 5 * 10**6):  # both are several chunks
        events = listed.events[np.arange(count) % len(listed.events)]
        ListModeScan(events, SCANNER).save(tmp_path / "a.npy")
        tracemalloc.start()
        assert sum(totals_of(emitomo.read_pet(tmp_path / "a.npy").sinograms())) == len(events)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("recon far.csv --scanner scanner.toml", "event 2 names the unknown crystal 576"),
        ("recon rings.csv --scanner scanner.toml", "unknown crystal: ring 6, detector 3"),
        ("recon cut.safir --scanner scanner.toml", "last record is truncated"),
        ("recon cut.npy --scanner scanner.toml", "cut.npy"),
        ("recon far.csv", "--scanner or --crystals"),
        ("recon ms.csv --scanner scanner.toml", "'time_s'"),
        ("recon a.hs --scanner mmr", "does not fit a scanner of 64"),
        ("recon a.hs --scanner biograph", "presets"),
        ("recon planes.hs", "do not fit a scanner of 7 rings"),
        ("recon a.hs --normalisation events.npy", "not a normalisation"),
        ("recon a.hs --frames 10", "list-mode"),
        ("recon events.npy --frames 1min", "--frames takes seconds"),
        ("recon a.hs a.hs", "must start after"),
        ("recon a.hs --rays 4", "--rays does not apply to PET"),
        ("recon a.hs --transmission a.hs", "needs --blank"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(files, cli, command, message):
    Path("far.csv").write_text("crystal_a,crystal_b\n1,50\n2,576\n")
    Path("rings.csv").write_text("ring_a,detector_a,ring_b,detector_b\n0,50,6,3\n")
    Path("ms.csv").write_text("crystal_a,crystal_b,time\n1,50,3\n")
    Path("cut.safir").write_bytes(b"SAFIR".ljust(45, b"\0"))
    Path("cut.npy").write_bytes(Path("events.npy").read_bytes()[:-5])
    Path("planes.hs").write_text(Path("a.hs").read_text().replace("rings := 6", "rings := 7"))
    status, _, errors = cli(command, "-o out.nii")
    assert (status, errors.count("\n"), Path("out.nii").exists()) == (1, 1, False)
    assert message in errors


def test_histogram_does_not_overwrite_its_input(files, cli):
    assert "would overwrite an input" in cli("histogram a.hs --mash 2 -o a.hs")[2]
