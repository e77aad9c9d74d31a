"""PET sinograms as scanners and STIR write them, and as they come back from our own files."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest

import emitomo
from emitomo import EmitomoWarning, FileError, Grid, Normalisation, PetScan, SinogramLayout
from pet_scenes import GRID, SCANNER, SPOTS

SMALL = "--shape 24 24 7 --voxel-size 5 5 4 -o out.nii"
BED = "start horizontal bed position (mm)"


@pytest.fixture
def pet(cases, cli):
    return cases / "pet"


def edited(source, name, *changes, more=""):
    """A copy of a header, which names the same data."""
    text = source.read_text().replace("!END OF INTERFILE :=", "")
    text = text.replace("data file := ", f"data file := {source.parent}/")
    text = text.replace("data file:=", f"data file:={source.parent}/")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    Path(name).write_text(text + more)
    return name


def noise_free(layout, phantom=SPOTS, **terms):
    blank = PetScan(np.zeros(layout.shape), layout, blur=False, **terms)
    return blank.replace(counts=blank.expected_counts(phantom.image(GRID)))


def test_siemens_randoms_follow_the_time_bins(pet):
    folder = pet / "siemens-tof-randoms"
    summed = emitomo.read_pet(folder / "summed.s.hdr", scanner=folder / "scanner.toml")
    later = "".join(f"scan data type description[{n}]:=prompts\n" for n in (3, 4, 5))
    once = [(later, ""), ("[2]:=prompts", "[2]:=randoms"), ("[2]:=31744", "[2]:=158720")]
    for path in (folder / "tof.s.hdr", edited(folder / "tof.s.hdr", "once.s.hdr", *once)):
        with pytest.warns(EmitomoWarning, match="5 time bins are summed"):
            scan = emitomo.read_pet(path, scanner=summed.scanner)
        assert np.array_equal(scan.counts, summed.counts)
        assert np.array_equal(scan.delayeds, summed.delayeds)
        assert scan.delayeds.sum() > 0.1 * scan.counts.sum()


def test_siemens_data_types_are_taken_by_their_names(pet):
    source = pet / "siemens-tof-randoms/summed.s.hdr"

    def read(*changes):
        path = edited(source, "a.s.hdr", *changes)
        return emitomo.read_pet(path, scanner=source.with_name("scanner.toml"))

    plain = read()
    swapped = read(("[1]:=prompts", "[1]:=randoms"), ("[2]:=randoms", "[2]:=prompts"))
    assert np.array_equal(swapped.counts, plain.delayeds)
    assert np.array_equal(read(("prompts", "net trues")).counts, plain.counts + plain.delayeds)
    arc = "applied corrections:={radial arc-correction}\nscale factor (mm/pixel) [1]:=4\n!PET"
    assert read(("!PET", arc)).layout.bin_mm == 4


@pytest.mark.parametrize(
    "lines",
    [f"{BED}[1] := 0\n{BED}[2] := 20", f"{BED} := {{0, 20}}", "number of bed positions := 2"],
)
def test_beds_in_one_file_are_refused(pet, lines):
    with pytest.raises(FileError, match="several beds"):
        emitomo.read_pet(edited(pet / "frame-scale-factors/dyn.hs", "a.hs", more=lines), frame=1)


def test_each_frame_has_its_scale_and_its_offset(pet, cli):
    folder = pet / "frame-scale-factors"
    stored = np.fromfile(folder / "dyn.s", "<i2").reshape(2, -1).sum(axis=1)
    totals = [emitomo.read_pet(folder / "dyn.hs", frame=n).counts.sum() for n in (1, 2)]
    assert totals == pytest.approx(stored * (0.01, 0.04), rel=1e-5)
    assert cli("recon", folder / "dyn.hs", SMALL)[::2] == (0, "")
    first, second = nibabel.load("out.nii").get_fdata().sum(axis=(0, 1, 2))
    assert second / first == pytest.approx(4, rel=0.01)
    assert (emitomo.read_pet(pet / "stir-keys/frames.hs", frame=2).counts == 2).all()


def test_each_segment_may_have_a_scale(pet):
    source = pet / "beds-as-frames/bed1.hs"
    path = edited(source, "a.hs", more="image scaling factor[1] := {1,1,1,2,1,1,1}")
    scales = np.repeat([1, 2, 1], [6, 4, 6])[:, None]
    assert np.array_equal(emitomo.read_pet(path).counts, emitomo.read_pet(source).counts * scales)


def test_stirs_old_key_gives_the_scanners_time_bins_and_not_the_files(pet):
    assert emitomo.read_pet(pet / "stir-keys/tof-key.hs").counts.size == 1920 // 4


def test_negative_counts_are_for_the_analytic_methods(pet, cli):
    path = pet / "negative-precorrected/net.hs"
    assert cli("recon", path, SMALL, "--algorithm fbp")[::2] == (0, "")
    scan, image = emitomo.read_pet(path), emitomo.read_image("out.nii")
    above, below = (
        emitomo.fbp(PetScan((sign * scan.counts).clip(0), scan.layout), grid=image.grid).data
        for sign in (1, -1)
    )
    assert below.sum() > 0
    np.testing.assert_allclose(image.data, above - below, atol=1e-4 * above.max())
    status, _, errors = cli("recon", path, SMALL)
    assert (status, "--algorithm fbp" in errors) == (1, True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Utahscat600k_ca_seg4.hs", "PRT-1, is not a preset"),
        ("a.Cdh", "CASToR"),
        ("inveon.img.hdr", "Inveon"),
    ],
)
def test_refusals_name_the_real_cause(pet, name, cause):
    with pytest.raises(FileError, match=cause):
        emitomo.info(pet / "refusals" / name)


@pytest.mark.parametrize(
    ("name", "shape"), [("Siemens_mMR_seg2.hs", [252, 314, 344]), ("smalllong.hs", [64, 27, 75])]
)
def test_stirs_templates_are_described(pet, name, shape):
    with pytest.warns(EmitomoWarning, match="describing the header alone"):
        assert emitomo.info(pet / "refusals" / name)["shape"] == shape


def test_a_root_header_still_gives_its_scanner(pet):
    assert emitomo.read_scanner(pet / "refusals/root_header.hroot").crystals_per_ring == 504


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("calibration factor := 3.2", "`calibration_factor`"),
        ("isotope name := Xx-1", "decay is not modelled"),
        ("isotope name := F-18\nisotope gamma halflife (sec) := 122", "taking F-18's"),
        ("gantry tilt angle (degrees) := 10", "not tilted"),
        ("end horizontal bed position (mm) := 90", "taking a still bed"),
        ("%GIM loss fraction := 1.2", "losses"),
        ("method of scatter correction := model", "corrected already"),
        ("view ofset (degrees) := 4", "view ofset"),
    ],
)
def test_keys_that_are_not_used_are_warned_of(pet, lines, message):
    with pytest.warns(EmitomoWarning, match=message):
        emitomo.read_pet(edited(pet / "beds-as-frames/bed1.hs", "a.hs", more=lines))


def test_decay_is_not_corrected_twice(pet):
    source, oxygen = pet / "beds-as-frames/bed1.hs", "isotope name := O-15\n"
    stored = emitomo.read_pet(source).counts
    more = oxygen + "%decay correction := on\ndecay correction factor := 1.25"
    assert emitomo.read_pet(edited(source, "a.hs", more=more)).counts == pytest.approx(
        stored / 1.25
    )
    with pytest.warns(EmitomoWarning, match="one to time zero"):
        scan = emitomo.read_pet(edited(source, "a.hs", ("None", "decay"), more=oxygen))
    left = np.mean(0.5 ** (np.linspace(0, 60, 1001) / 122.24))
    assert scan.counts == pytest.approx(stored * left, rel=1e-4)


@pytest.mark.parametrize("start", [0, 122], ids=["from its own clock", "from the first"])
def test_frames_in_several_files_share_one_time_zero(pet, cli, start):
    source = pet / "beds-as-frames/bed1.hs"
    stamp = "isotope name := O-15\nstudy date := 2020:01:0{}\nstudy time := {}"
    edited(source, "1.hs", more=stamp.format(1, "23:59:00"))
    change = "time (sec)[1] := 0", f"time (sec)[1] := {start}"
    edited(source, "2.hs", change, more=stamp.format(2, "00:01:02"))
    assert cli("recon 1.hs 2.hs", SMALL)[::2] == (0, "")
    first, second = nibabel.load("out.nii").get_fdata().sum(axis=(0, 1, 2))
    assert second / first == pytest.approx(2 ** (122 / 122.24), rel=1e-4)


def test_a_blank_frame_is_named(pet):
    shutil.copyfile(pet / "stir-keys/frames.hs", "frames.hs")
    Path("frames.s").write_bytes(np.ones(512, "<f4").tobytes() + bytes(1920))
    with pytest.warns(EmitomoWarning, match="frame 2 holds no counts"):
        emitomo.read_pet("frames.hs", frame=2)


@pytest.mark.parametrize(
    ("lost", "message"),
    [(np.s_[10:16], "view 10, 11"), (np.s_[:, :6], "plane 0, 1"), (np.s_[:, 17], "plane 17 ")],
)
def test_blank_views_and_planes_were_not_measured(lost, message):
    scan = noise_free(SinogramLayout(SCANNER))
    counts, whole = scan.counts.copy(), emitomo.mlem(scan, grid=GRID, iterations=4)
    counts[lost] = 0
    with pytest.warns(EmitomoWarning, match=message):
        image = emitomo.mlem(scan.replace(counts=counts), grid=GRID, iterations=4)
    assert image.data.sum() == pytest.approx(whole.data.sum(), rel=0.01)


def test_blank_views_of_a_blank_scan_leave_the_efficiencies_alone():
    layout = SinogramLayout(SCANNER)
    counts = np.full(layout.shape, 50.0)
    counts[10:16] = 0
    fitted = emitomo.normalisation_from_blank(PetScan(counts, layout, summed=False))
    assert fitted.crystals == pytest.approx(1, abs=0.01)


def test_planes_beyond_and_between_small_sources_were_measured():
    volume, layout = np.zeros(GRID.shape), SinogramLayout(SCANNER)
    volume[30, 22, 1] = volume[8, 12, 5] = 1e6
    scan = PetScan(np.zeros(layout.shape), layout, blur=False)
    counts = scan.expected_counts(emitomo.Image(volume, GRID))
    assert not counts.any(axis=(0, 2)).all()
    image = emitomo.mlem(scan.replace(counts=counts), grid=GRID, iterations=5)
    assert image.data.sum() == pytest.approx(2e6, rel=0.05)


def test_mashing_stirs_sinograms_keeps_the_activity(data, cli):
    source, grid = data / "ecat953/sinogram.hs", "--shape 32 32 31 --voxel-size 8 8 3.375"
    assert cli("histogram", source, "--mash 2 --span 9 -o coarse.hs")[0] == 0
    planes = []
    for path in (source, "coarse.hs"):
        assert cli("recon", path, grid, "--axes HFS --iterations 1 -o out.nii")[0] == 0
        planes.append(emitomo.read_image("out.nii").data.sum(axis=(0, 1)))
    assert planes[1].sum() == pytest.approx(planes[0].sum(), rel=0.01)
    assert np.abs(planes[1] - planes[0]).max() < 0.1 * planes[0].max()


@pytest.mark.parametrize("summed", [True, False])
@pytest.mark.parametrize("options", ["--mash 2", "--span 3", "--arc-correct --span 5 --mash 3"])
def test_coarser_sinograms_with_gaps_keep_the_activity(cli, options, summed):
    scan = noise_free(SinogramLayout(replace(SCANNER, gap_every=8)), summed=summed)
    scan.save("fine.hs")
    assert cli("histogram fine.hs -o coarse.hs", options)[::2] == (0, "")
    for method in (emitomo.osem, emitomo.ssrb):
        fine, coarse = (
            method(each, grid=GRID).data.sum(axis=(0, 1))
            for each in (scan, emitomo.read_pet("coarse.hs"))
        )
        assert coarse == pytest.approx(fine, rel=0.08)
        assert coarse.sum() == pytest.approx(fine.sum(), rel=0.02)


def any_normalisation(rng, layout):
    scanner, absolute = layout.scanner, bool(rng.integers(2))
    if layout.bin_mm or rng.integers(2):
        bins = rng.uniform(0.5, 1, layout.shape)
        return Normalisation(scanner, bins=bins, layout=layout, absolute=absolute)
    crystals, radial = (rng.uniform(0.5, 1, size) for size in (len(scanner), scanner.bins))
    return Normalisation(scanner, crystals=crystals, radial=radial, absolute=absolute)


def any_scan(rng):
    scanner = emitomo.RingScanner(
        rings=4,
        crystals_per_ring=48,
        radius_mm=rng.uniform(80, 100),
        ring_pitch_mm=rng.uniform(5, 8),
        view_offset_deg=rng.uniform(-20, 20),
        gap_every=rng.choice([0, 8]),
        max_ring_difference=rng.integers(2, 4),
    )
    shape = {"span": rng.integers(1, 5), "mash": rng.integers(1, 3), "bins": rng.integers(15, 22)}
    layout = SinogramLayout(scanner, **shape, bin_mm=rng.choice([None, 5.3]))
    centre, seconds = rng.uniform(-9, 9, 3), rng.uniform(5, 50)
    mu_grid = Grid.centred((9, 8, 7), (20, 22, 12), axes="RAS", centre_mm=centre)
    own = emitomo.Isotope("F-18", half_life_s=80, positron_fraction=0.5)
    side = PetScan(rng.poisson(2, layout.shape), layout, seconds=seconds)
    choices = [
        {"delayeds": rng.poisson(3, layout.shape)},
        {"background": rng.random(layout.shape)},
        {"summed": False},
        {"start_seconds": rng.uniform(-50, 90)},
        {"isotope": rng.choice([emitomo.Isotope.named("O-15"), own])},
        {"axes": rng.choice(["FFP", "RAS", "HFDR"])},
        {"centre_mm": centre},
        {"blur": False},
        {"resolution_mm": rng.uniform(8, 15, 3)},
        {"normalisation": any_normalisation(rng, layout)},
        {"mu": emitomo.Image(rng.uniform(0.05, 0.1, mu_grid.shape), mu_grid, unit="1/cm")},
        {"randoms": rng.choice(["raw", "none"])},
        {"lower_window": side, "scatter_factor": 0.4},
        {"background_frame": side},
        {"dead_time_s": 1e-5},
        {"calibration_factor": rng.uniform(2, 9)},
    ]
    terms = {name: value for each in choices if rng.integers(2) for name, value in each.items()}
    return PetScan(rng.poisson(20, layout.shape), layout, seconds=seconds, **terms)


@pytest.mark.parametrize("seed", range(24))
def test_any_saved_scan_gives_the_same_image(tmp_path, seed):
    scan = any_scan(np.random.default_rng(seed))
    scan.save(tmp_path / "a.hs")
    back = emitomo.read_pet(tmp_path / "a.hs")
    with warnings.catch_warnings(action="ignore"):  # of a scan that makes no physical sense
        ours, theirs = (emitomo.mlem(each, iterations=2) for each in (scan, back))
    assert (theirs.unit, theirs.grid, back.isotope) == (ours.unit, ours.grid, scan.isotope)
    assert (back.start_seconds, back.seconds) == pytest.approx((scan.start_seconds, scan.seconds))
    np.testing.assert_allclose(theirs.data, ours.data, atol=1e-4 * ours.data.max())


@pytest.mark.parametrize("seed", range(8))
def test_any_saved_normalisation_gives_the_same_counts(tmp_path, seed):
    rng = np.random.default_rng(seed)
    scan = any_scan(rng)
    normalisation, grid = any_normalisation(rng, scan.layout), scan.default_grid()
    normalisation.save(tmp_path / "n.npz")
    both = normalisation, emitomo.read_normalisation(tmp_path / "n.npz")
    ours, theirs = (scan.replace(normalisation=each, isotope="F-18") for each in both)
    image = emitomo.Image(rng.uniform(0, 1e4, grid.shape), grid)
    assert theirs.unit == ours.unit
    assert np.array_equal(theirs.expected_counts(image), ours.expected_counts(image))


def test_only_sinograms_with_terms_of_their_model_need_version_2(cli):
    scan = noise_free(SinogramLayout(replace(SCANNER, gap_every=8))).replace(blur=True)
    scan.sinograms(SinogramLayout(scan.scanner, span=3, mash=2)).save("plain.hs")
    scan.replace(centre_mm=(0, 0, 5)).save("moved.hs")
    assert "format version := 1" in Path("plain.hs").read_text()
    assert "format version := 2" in Path("moved.hs").read_text()


def test_the_sample_of_version_2():
    scan = emitomo.read_pet(Path(__file__).parent / "samples/v2/sinograms.hs")
    assert np.array_equal(scan.counts, np.arange(224).reshape(8, 4, 7))
    assert np.array_equal(scan.background, scan.counts / 8)
    assert np.array_equal(scan.normalisation.crystals, 1 + np.arange(32) / 32)
    assert np.array_equal(scan.mu.data, np.arange(24).reshape(2, 3, 4) / 2048)
    assert scan.mu.grid == Grid.centred((2, 3, 4), (30, 20, 10), centre_mm=(1, 2, 3))
    assert (scan.centre_mm.tolist(), scan.resolution_mm.tolist()) == ([1, 2, 3], [4, 4, 5])
    assert (scan.dead_time_s, scan.calibration_factor, scan.unit) == (1e-6, 2.5, "Bq/mL")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("recon a.hs --algorithm ssrb --resolution 5", "--resolution has no effect"),
        ("recon a.hs --randoms raw", "holds no delayeds"),
        ("recon a.hs --blank a.hs --normalisation n.npz", "--blank has no effect"),
        ("transmission a.hs --blank a.hs --bins summed", "--bins has no effect"),
    ],
)
def test_an_option_that_a_path_has_no_use_for_is_named(pet, cli, command, message):
    scan = emitomo.read_pet(edited(pet / "beds-as-frames/bed1.hs", "a.hs"))
    Normalisation(scan.scanner).save("n.npz")
    assert message in cli(command, SMALL)[2]
