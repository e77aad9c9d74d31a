"""The tags of Siemens's list mode and SAFIR's, and the headings and times of tables of events."""

import numpy as np
import pytest

import emitomo
from emitomo import EmitomoWarning, Events, Grid
from emitomo._pet.acquisition import duration_of, exposure_of, totals_of

GRID = Grid.centred((24, 24, 7), (5, 5, 4))
TIME_TAG = 0b100 << 29


def total(scan):
    scan = scan.replace(calibration_factor=1)
    return float(emitomo.mlem(scan, grid=GRID, iterations=1).data.sum())


@pytest.fixture
def siemens(cases, tmp_path):
    """Reads the two seconds of zero.l, with its times changed and tags put in at some of them."""
    folder = cases / "pet/late-time-tag"
    words = np.fromfile(folder / "zero.l", "<u4")
    is_time = words >> 29 == 0b100

    def read(times=lambda ms: ms, tags=(), header="", keep=None, **terms):
        own = words.copy()
        own[is_time] = TIME_TAG | times(np.arange(2000)) % 2**29
        own = own if keep is None else own[~is_time | keep(is_time.cumsum() - 1)]
        places = np.flatnonzero(own >> 29 == 0b100)[[ms for ms, _ in tags]] + 1
        np.insert(own, places, [tag for _, tag in tags]).tofile(tmp_path / "zero.l")
        (tmp_path / "a.hdr").write_text((folder / "zero.l.hdr").read_text() + "\n" + header)
        terms = {"scanner": folder / "scanner.toml"} | terms
        return emitomo.read_pet(tmp_path / "a.hdr", **terms)

    return read


def test_tags_that_begin_late_give_the_same_activity(cases):
    folder = cases / "pet/late-time-tag"

    def read(name, **terms):
        return emitomo.read_pet(folder / name, scanner=folder / "scanner.toml", **terms)

    plain = total(read("zero.l.hdr"))
    with pytest.warns(EmitomoWarning, match=r"begin at 6586.2 s.*`start_seconds=6586.2"):
        assert total(read("late.l.hdr")) == pytest.approx(plain, rel=1e-5)
    assert total(read("late.l.hdr", start_seconds=6586.2)) == pytest.approx(2 * plain, rel=1e-3)


def test_the_headers_start_is_that_of_tags_that_begin_at_zero(siemens):
    later = siemens(header="image relative start time (sec):=6586.2")
    assert total(later) == pytest.approx(2 * total(siemens()), rel=1e-3)


@pytest.mark.parametrize(
    ("times", "warning"),
    [
        (lambda ms: ms + 2**29 - 700, "begin at"),
        (lambda ms: ms % 1200, "clock goes back at 1.2 s"),
        (lambda ms: ms + 5000 * (ms >= 800), "skip 5 s, from 0.8 s"),
    ],
    ids=["wrap", "reset", "pause"],
)
def test_a_clock_that_jumps_keeps_the_activity(siemens, times, warning):
    plain = total(siemens())
    with pytest.warns(EmitomoWarning, match=warning) as caught:
        listed = total(scan := siemens(times))
    assert len(caught) == 1
    assert listed == pytest.approx(plain, rel=1e-3)
    assert total(scan.sinograms()) == pytest.approx(listed, rel=1e-2)


def test_missing_or_sparse_tags_are_no_pause_and_a_long_frame_ends_with_the_file(siemens):
    plain = total(siemens())
    assert total(siemens(keep=lambda ms: (ms < 500) | (ms > 1500))) == pytest.approx(plain, 1e-4)
    assert total(siemens(keep=lambda ms: ms % 200 == 0)) == pytest.approx(plain, rel=1e-3)
    assert total(siemens(seconds=10)) == pytest.approx(plain, rel=1e-3)


def test_a_bed_that_moves_is_refused_and_one_that_stays_is_not(siemens):
    def bed(mm):
        return 0xC4 << 24 | round(100 * mm) % 2**20

    still = [(0, bed(0.3)), (900, bed(-0.3)), (950, 0xE0000080)]  # and a heartbeat
    assert total(siemens(tags=still)) == total(siemens())
    moved = [(0, bed(-100)), (1500, bed(-120))]
    with pytest.raises(emitomo.FileError, match=r"bed moves at 1\.5 s"):
        total(siemens(tags=moved))
    assert total(siemens(tags=moved, seconds=1.5)) == total(siemens(seconds=1.5))


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"tags": [(0, 0xC3000010), (900, 0xC3000090)]}, "vertical bed"),
        ({"tags": [(900, 0xE8000001)]}, "motion-tracking"),
        ({"tags": [(900, 0xBC000000 + 10000)]}, "events lost' = 0.25"),
        ({"header": "start horizontal bed position (mm):=-80"}, "bed position"),
        ({"header": "gantry tilt angle (degrees):=5"}, "tilt"),
    ],
)
def test_other_tags_and_keys_are_warned_of(siemens, changes, warning):
    with pytest.warns(EmitomoWarning, match=warning):
        total(siemens(**changes))


def test_the_sensitivity_has_only_the_lines_that_the_header_has(siemens):
    wide = emitomo.RingScanner(rings=4, crystals_per_ring=64, radius_mm=100, ring_pitch_mm=8)
    assert siemens(scanner=wide).scanner == siemens().scanner != wide


def test_a_real_header_gets_no_warning_but_of_its_cut(data):
    with pytest.warns(EmitomoWarning) as caught:
        exposure_of(emitomo.read_pet(data / "mmr-listmode/PET_ACQ_small.l.hdr.STIR"))
    assert ["shorter than its header" in str(each.message) for each in caught] == [True]


def test_safir_carries_its_clock_on_and_warns_of_silence(data, tmp_path):
    folder = data / "safir-listmode"
    whole = (folder / "point_5.clm.safir").read_bytes()
    words = np.frombuffer(whole[32:], "<u8")

    def scan(*parts):
        (tmp_path / "a.safir").write_bytes(whole[:32] + np.concatenate(parts).tobytes())
        scanner = folder / "crystal_map_front.txt"
        return emitomo.read_pet(tmp_path / "a.safir", scanner=scanner, axes="LPS")

    seconds = duration_of(scan(words))
    with pytest.warns(EmitomoWarning, match="clock goes back"):
        assert duration_of(scan(words, words)) == pytest.approx(2 * seconds, rel=0.01)
    with pytest.warns(EmitomoWarning, match=r"no events from .* to 99\.9"):
        duration_of(scan(words, words + np.uint64(99_950) * (words >> np.uint64(63))))


def test_an_unknown_column_is_named(cases, tmp_path):
    folder = cases / "tables/events-unknown-column"
    terms = {"scanner": folder / "pet.toml", "axes": "LPS"}
    good = Events.joined(emitomo.read_pet(folder / "good.csv", **terms).chunks())
    columns = [good.crystal_a, good.crystal_b, good.delayed]
    np.save(tmp_path / "a.npy", np.rec.fromarrays(columns, names="crystal_a,crystal_b,is_delayed"))
    for path in (folder / "renamed.csv", tmp_path / "a.npy"):
        with pytest.warns(EmitomoWarning, match="ignoring the column 'is_delayed'"):
            totals_of(emitomo.read_pet(path, **terms))


@pytest.fixture(params=["a.csv", "a.npy"])
def table(request, tmp_path):
    def read(columns, **terms):
        count = len(next(iter(columns.values())))
        columns = {"crystal_a": np.full(count, 3), "crystal_b": np.full(count, 200)} | columns
        records, path = (
            np.rec.fromarrays(columns.values(), names=[*columns]),
            tmp_path / request.param,
        )
        if path.suffix == ".npy":
            np.save(path, records)
        else:
            np.savetxt(path, records, "%s", ",", header=",".join(columns), comments="")
        scan = emitomo.read_pet(path, scanner="ecat953b", axes="LPS", **terms)
        return Events.joined(scan.chunks())

    return read


def test_units_in_headings_are_converted(table):
    events = table({"Time (ms)": [500, 1500], "gamma_MeV": [1.157, 0], "Gamma [ps]": [-300, 0]})
    np.testing.assert_allclose(events.time_s, [0.5, 1.5])
    np.testing.assert_allclose([events.gamma_kev[0], events.gamma_ns[0]], [1157, -0.3], 1e-6)
    for heading in ("time (ticks)", "time"):
        with pytest.raises(emitomo.InputError, match="time_s"):
            table({heading: [1, 2]})


def test_times_without_events_are_warned_of(table):
    times = np.linspace(0, 10, 2000)
    assert len(table({"time_s": np.floor(times)})) == 2000
    with pytest.warns(EmitomoWarning, match="no events from 0 to 600 s"):
        table({"time_s": times + 600})
    assert len(table({"time_s": times + 600}, start_seconds=600)) == 2000
    with pytest.warns(EmitomoWarning, match=r"no events from 10\.1 to 60 s"):
        table({"time_s": times}, seconds=60)
    with pytest.warns(EmitomoWarning, match="before 0 s are left out"):
        table({"time_s": times - 5})


def test_a_crystal_maps_units_are_converted(cases, tmp_path):
    scanner = emitomo.read_scanner(cases / "tables/units-in-labels/hashm.txt")
    np.testing.assert_allclose(scanner.positions_mm[1], (54.576, 25.25, -1.1))
    path = tmp_path / "map.csv"
    path.write_text("X (cm),y_m,z,Ring,Detector,depth\n5,0,1,0,0,3\n0,0.06,2,0,1,3\n-7,0,3,0,2,3\n")
    with pytest.warns(EmitomoWarning, match="ignoring the column 'depth'"):
        positions = emitomo.read_scanner(path).positions_mm
    np.testing.assert_allclose(positions, [(50, 0, 1), (0, 60, 2), (-70, 0, 3)])
    path.write_text("# positions in cm\n5 0 1\n0 6 2\n")
    with pytest.warns(EmitomoWarning, match="in cm, as its title says"):
        assert emitomo.read_scanner(path).positions_mm.tolist() == [[50, 0, 10], [0, 60, 20]]
    path.write_text("0.05 0 0.01\n0 0.06 0.02\n")
    with pytest.warns(EmitomoWarning, match="within 0.06 mm of the axis"):
        emitomo.read_scanner(path)
    path.write_text("x (px),y (px),z (px)\n5,0,1\n0,6,2\n")
    with pytest.raises(emitomo.FileError, match=r"'x \(px\)' has a unit that is unknown"):
        emitomo.read_scanner(path)
