"""Sorting, several windows, beds, files and errors. The counts come from a known efficiency."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import emitomo
from conftest import slow, thorough
from emitomo import DualIsotopeNormalisation, DualIsotopeScan, Events, PetScan, simulate
from emitomo._core.acquisition import efficiencies_of
from pet_scenes import SCANNER
from petsird_files import write_petsird

LAYOUT = emitomo.SinogramLayout(SCANNER, span=3)
GRID = emitomo.Grid.centred((32, 32, 11), (4.0, 4.0, 3.5))
WIDE = simulate.Phantom([simulate.Cylinder(radius_mm=60, length_mm=200)])
RODS = [simulate.Cylinder(radius_mm=12, length_mm=200, centre_mm=c) for c in
        ((30, 5, 0), (-10, 28, 0), (-15, -25, 0))]  # fmt: skip
METHODS = ("joint", "sinogram", "image")
SINOGRAMS = (
    "dual-isotope --doubles scan/doubles.hs --triples scan/triples.hs "
    "--norm-doubles norm/doubles.hs --norm-triples norm/triples.hs --like grid.hv -o out"
)


def counted(tracers, seed=0, windows=800, **terms):
    """Each tracer is a phantom, and its gamma efficiency in each window at the centre."""
    empty = PetScan(np.zeros(LAYOUT.shape), LAYOUT, blur=False, **terms)
    grid = emitomo.Grid.centred(GRID.shape, GRID.voxel_mm, axes=empty.axes)
    projector, (x, _, z) = empty.replace(centre_mm=0).projector(grid), grid.coordinates()
    slope, means = 1 + x / 200 + z / 100, 0
    for phantom, shares in tracers:
        image = phantom.image(grid, axes=empty.axes, centre_mm=-np.array(empty.centre_mm)).data
        parts = [1 - sum(shares) * slope, *(share * slope for share in shares)]
        means = means + np.array([projector.forward(image * part) for part in parts])
    gains = efficiencies_of(empty)[0]
    counts = np.random.default_rng(seed).poisson(means * gains * (20 / gains.mean()))
    doubles, *triples = (empty.replace(counts=each) for each in counts)
    return DualIsotopeScan(doubles, triples, windows_kev=windows)


def rod(*numbers):
    return simulate.Phantom([RODS[n] for n in numbers])


def shares(image):
    """Of the image's total, near each rod."""
    x, y, _ = image.grid.coordinates()
    near = [np.hypot(x - each.centre_mm[0], y - each.centre_mm[1])[..., 0] < 20 for each in RODS]
    return np.array([image.data[each].sum() for each in near]) / image.data.sum()


@pytest.fixture(scope="module")
def cylinder():
    return counted([(WIDE, [0.1])], 1)


@pytest.fixture(scope="module")
def normalisation(cylinder):
    return DualIsotopeNormalisation.from_cylinders(cylinder)


@pytest.fixture(scope="module")
def scan():
    return counted([(rod(0, 1), [0]), (rod(0, 2), [0.1])], 2)


@pytest.fixture
def files(cli, scan, cylinder):
    scan.save("scan")
    cylinder.save("norm")
    WIDE.image(GRID).save("grid.hv")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("axes", ["LPI", "RAI", "LAS"])
def test_a_normalisation_serves_a_patient_in_any_position(normalisation, method, axes):
    scan = counted([(rod(0, 1), [0]), (rod(0, 2), [0.1])], axes=axes)
    a, b = emitomo.separate_tracers(scan, normalisation, method=method).values()
    assert shares(a) == pytest.approx([0.5, 0.5, 0], abs=0.02)
    assert shares(b) == pytest.approx([0.5, 0, 0.5], abs=0.02)
    assert b.data.sum() == pytest.approx(a.data.sum(), rel=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_doubles_that_hold_the_triples_give_the_same_tracers(scan, cylinder, normalisation, method):
    def holding(each):
        doubles = each.doubles.replace(counts=each.doubles.counts + each.triples[0].counts)
        return each.replace(doubles=doubles, inclusive=True)

    own = DualIsotopeNormalisation.from_cylinders(holding(cylinder))
    found = emitomo.separate_tracers(holding(scan), own, method=method, grid=GRID)
    for name, image in emitomo.separate_tracers(scan, normalisation, grid=GRID).items():
        assert found[name].data.sum() == pytest.approx(image.data.sum(), rel=0.02)


@pytest.mark.parametrize("pure", [True, False], ids=["three tracers", "two emitters"])
def test_energy_windows_tell_emitters_apart(pure):
    emitters, windows = ([0.1, 0.01], [0.04, 0.08]), [550, 1000]
    cylinders = [counted([(WIDE, each)], n, windows) for n, each in enumerate(emitters)]
    normalisation = DualIsotopeNormalisation.from_cylinders(cylinders)
    tracers = [(rod(0), [0, 0]), (rod(1), emitters[0]), (rod(2), emitters[1])][not pure :]
    scan = counted(tracers, 3, windows)
    for method in METHODS:
        images = emitomo.separate_tracers(scan, normalisation, method=method, pure_tracer=pure)
        assert list(images) == list("abc"[not pure :])
        found = np.array([shares(each) for each in images.values()])
        assert found == pytest.approx(np.eye(3)[int(not pure) :], abs=0.06), method


@thorough
def test_bed_positions_are_joined(cli, files):
    a, b = (
        simulate.Phantom([simulate.Sphere(radius_mm=12, centre_mm=centre)])
        for centre in ((20, 5, -12), (-10, 20, 25))
    )
    for number, z in enumerate((-10, 7.5, 25)):
        counted([(a, [0]), (b, [0.1])], number, centre_mm=(0, 0, z)).save(f"bed-{number}")
    beds = " ".join(
        f"--{kind} " + " ".join(f"bed-{n}/{kind}.hs" for n in range(3))
        for kind in ("doubles", "triples")
    )
    cylinders = "--norm-doubles norm/doubles.hs --norm-triples norm/triples.hs"
    status, _, errors = cli("dual-isotope --beds -10 7.5 25 -o out", beds, cylinders)
    assert status == 0, errors
    assert len(json.loads(Path("out/tracer-a.json").read_text())["beds"]) == 3
    images = [emitomo.read_image(f"out/tracer-{name}.nii.gz") for name in "ab"]
    assert images[0].data.sum() == pytest.approx(images[1].data.sum(), rel=0.06)
    for image, phantom in zip(images, (a, b), strict=True):
        assert emitomo.compare(image, phantom.image(image.grid)).smoothed_correlation > 0.98


@thorough
def test_a_bed_at_zero_overrides_the_place_in_the_file(cli, files, scan):
    def middle(options):
        words = SINOGRAMS.replace("--like grid.hv", "--iterations 1")
        assert cli(words, options)[0] == 0
        return emitomo.read_image("out/tracer-a.nii.gz").grid.centre_mm[2]

    moved = [each.replace(centre_mm=(0, 0, 40)) for each in (scan.doubles, *scan.triples)]
    scan.replace(doubles=moved[0], triples=moved[1:]).save("scan")
    assert [middle(""), middle("--beds 0")] == pytest.approx([40, 0], abs=1e-3)


@thorough
def test_the_command_writes_both_tracers_and_reuses_its_normalisation(cli, files, scan):
    labels = sum(n * (rod(n - 1).image(GRID).data > 0.5) for n in (1, 2, 3))
    emitomo.Image(labels, GRID).save("labels.nii")
    status, _, errors = cli(SINOGRAMS, "--regions labels.nii --method sinogram")
    assert (status, errors) == (0, "")
    assert shares(emitomo.read_image("out/tracer-a.nii.gz")) == pytest.approx(
        [0.5, 0.5, 0], abs=0.02
    )
    assert len(Path("out/regions.tsv").read_text().splitlines()) == 7
    assert Path("out/tracers.png").stat().st_size > 9000
    assert emitomo.info("out/normalisation.npz")["format"] == "dual-isotope normalisation"
    again = SINOGRAMS.partition("--norm-")[0] + "--normalisation out/normalisation.npz"
    assert cli(again, "--like grid.hv --method sinogram -o again")[0] == 0
    for name in ("tracer-a.nii.gz", "tracer-b.nii.gz"):
        first, second = (emitomo.read_image(Path(each, name)) for each in ("out", "again"))
        assert np.array_equal(first.data, second.data)


@thorough
@pytest.mark.parametrize("method", [METHODS[0], *map(slow, METHODS[1:])])
def test_ranks_give_the_serial_bits(cli, files, mpiexec, method):
    cli(SINOGRAMS, "--method", method)
    mpiexec(3, "-m", "emitomo", *SINOGRAMS.split(), "--method", method, "-o", "ranks")
    first, second = (emitomo.read_image(f"{each}/tracer-a.nii.gz") for each in ("out", "ranks"))
    assert np.array_equal(first.data, second.data)


def swapped(scan):
    for name, counts in (("doubles", scan.triples[0]), ("triples", scan.doubles)):
        counts.save(f"scan/{name}.hs")


def other_scanner(scan):
    layout = emitomo.SinogramLayout(replace(SCANNER, radius_mm=120), span=3)
    doubles, triples = (each.replace(layout=layout) for each in (scan.doubles, *scan.triples))
    scan.replace(doubles=doubles, triples=triples).save("scan")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (swapped, "are they swapped"),
        (other_scanner, "another scanner"),
        (lambda scan: scan.replace(windows_kev=1000).save("scan"), "another energy window"),
        (
            lambda s: s.doubles.replace(counts=0 * s.doubles.counts).save("scan/triples.hs"),
            "no triples at all",
        ),
    ],
)
def test_a_scan_that_does_not_fit_is_refused(cli, files, scan, spoil, words):
    spoil(scan)
    status, _, errors = cli(SINOGRAMS)
    assert (status, errors.count("\n")) == (1, 1)
    assert words in errors
    assert not Path("out").exists()


@pytest.fixture
def tagged():
    """900 with no gamma, 40 and 20 in two windows, 10 below both, and 60 spread in time."""
    kev = np.repeat([0, 850, 1250, 650, 1250], [900, 40, 20, 10, 60])
    ns = np.concatenate(
        [np.zeros(900), np.full(70, 4), np.linspace(-80, -21, 30), np.linspace(21, 80, 30)]
    )
    a = np.arange(len(kev)) % 40
    times = np.linspace(0, 2, len(kev), endpoint=False)
    return Events(a, a + 48, time_s=times, gamma_kev=kev, gamma_ns=ns)


@pytest.mark.filterwarnings("ignore:.*time bins are summed")
@pytest.mark.parametrize("name", ["events.npy", "events.csv", "events.petsird"])
def test_events_are_sorted_by_energy_and_time(tagged, tmp_path, name):
    if name.endswith("petsird"):
        write_petsird(tmp_path / name, SCANNER, tagged)
    elif name.endswith("csv"):
        keys = ["crystal_a", "crystal_b", "time_s", "gamma_kev", "gamma_ns"]
        columns = np.transpose([getattr(tagged, key) for key in keys])
        np.savetxt(tmp_path / name, columns, "%g", ",", header=",".join(keys), comments="")
    else:
        emitomo.ListModeScan(tagged, SCANNER).save(tmp_path / name)
    own = {"scanner": SCANNER} if name.endswith("csv") else {}
    events = emitomo.read_pet(tmp_path / name, axes="LPI", **own)
    scan = emitomo.sort_coincidences(events, [800, 1200])
    assert [each.counts.sum() for each in (scan.doubles, *scan.triples)] == [970, 40, 20]
    assert scan.chance == pytest.approx([0, 60 * 20 / 120 / 970], rel=0.05)


@thorough
def test_list_mode_goes_through_the_command(cli):
    tracers = {"F-18": rod(0, 1), "Sc-44m": rod(0, 2)}

    def small(phantom, bq_per_ml):
        shapes = [
            replace(each, radius_mm=each.radius_mm / 2.5, centre_mm=np.divide(each.centre_mm, 2.5))
            for each in phantom.shapes
        ]
        return simulate.Phantom(shapes).scaled(bq_per_ml)

    simulate.mi_pet_events({"Sc-44m": small(WIDE, 2e3)}, seconds=900).save("norm.npy")
    simulate.mi_pet_events({n: small(p, 2e4) for n, p in tracers.items()}, seconds=400).save(
        "a.npy"
    )
    true = np.outer(0.5 ** np.arange(4), [9e3, 700])
    rates = enumerate(true / (1 + true * [36e-6, 50e-6]))
    rows = "".join(f"{n * 210960},100,{doubles},{triples}\n" for n, (doubles, triples) in rates)
    Path("rates.csv").write_text("start_s,duration_s,doubles_cps,triples_cps\n" + rows)
    series = "--decay-series rates.csv --decay-isotope Sc-44m"
    assert cli("dual-isotope --norm-events norm.npy --gamma-threshold 800 -o norm", series)[0] == 0
    options = "--normalisation norm/normalisation.npz --shape 32 32 15 --voxel-size 1.6 1.6 2.3"
    status, _, errors = cli("dual-isotope --events a.npy -o out", options)
    assert status == 0, errors
    a = emitomo.read_image("out/tracer-a.nii.gz")
    scaled = emitomo.Image(a.data, emitomo.Grid.centred(a.grid.shape, 4))
    assert shares(scaled) == pytest.approx([0.5, 0.5, 0], abs=0.04)
