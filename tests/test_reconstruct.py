"""Penalised likelihood: its optimum, its options, its checkpoints and its hard cases."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import emitomo
import pet_scenes
from conftest import thorough
from emitomo import EmitomoWarning, FileError, Grid, InputError, priors, reconstruct, simulate
from own_parts import MATRIX, TINY, TRUTH, Flat, Springs, Whole, tiny_scan
from scenes import PHANTOM, assert_close, parallel_geometry, small_geometry

GRID = Grid.centred((19, 20, 18), 1.7)
RECON = "recon orbit-1.hs orbit-2.hs --geometry scanner.toml --like truth.hv -o out.nii"


@pytest.fixture(scope="module")
def scan():
    return simulate.spect_scan(PHANTOM, small_geometry(16), total_counts=1e6, rays=1)


@pytest.fixture(scope="module")
def image(scan):
    return reconstruct(scan, grid=GRID, threads=1)


@thorough
@pytest.mark.parametrize(
    ("prior", "beta"),
    [
        (Springs(), 0.01),
        (priors.Quadratic(), 0.003),
        (priors.RelativeDifference(epsilon=0.1), 0.03),
        (priors.Bowsher(TRUTH, epsilon=0.1), 0.3),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.parametrize("projector", [None, Whole(TINY), Flat(TINY)], ids=["4", "1", "8"])
def test_the_image_is_the_optimum_that_scipy_finds(projector, prior, beta):
    scan = tiny_scan(projector)
    system, counts = scan.gains.reshape(-1, 1) * MATRIX.reshape(-1, TINY.size), scan.counts.ravel()
    own = prior if isinstance(prior, Springs) else prior.prepared(TINY, 1)

    def cost(x):
        mean, volume = system @ x + 2, x.reshape(TINY.shape)
        value = (mean - counts * np.log(mean)).sum() + beta * own.value(volume)
        return value, system.T @ (1 - counts / mean) + beta * own.gradient(volume).ravel()

    bounds, options = [(0, None)] * TINY.size, {"ftol": 1e-15}
    best = minimize(cost, np.ones(TINY.size), jac=True, bounds=bounds, options=options).x
    stopped = reconstruct(scan, prior=prior, beta=beta)
    assert emitomo.compare(stopped, best.reshape(TINY.shape)).rms_error_percent < 3
    iterations = 600 if isinstance(projector, Whole) else 200  # it has one subset
    assert_close(reconstruct(scan, prior=prior, beta=beta, iterations=iterations).data, best, 2e-3)


@thorough
def test_the_record_repeats_the_run(scan, image):
    chosen = {name: image.record["parameters"][name] for name in ("beta", "subsets", "iterations")}
    assert image.record["convergence"]["stopped_by"] == "noise"
    assert np.array_equal(reconstruct(scan, grid=GRID, **chosen).data, image.data)
    stronger = reconstruct(scan, grid=GRID, strength=4)
    assert stronger.record["parameters"]["beta"] == pytest.approx(4 * chosen["beta"])
    assert priors.Quadratic().value(stronger) < 0.9 * priors.Quadratic().value(image)


@thorough
@pytest.mark.filterwarnings("ignore:the prior lowers the total activity")
@pytest.mark.parametrize("strength", [1, 1000])
def test_the_default_stops_near_the_optimum(scan, strength):
    stopped = reconstruct(scan, grid=GRID, strength=strength)
    optimum = reconstruct(scan, grid=GRID, strength=strength, iterations=60)
    assert stopped.record["convergence"]["last_change"] < stopped.record["parameters"]["tolerance"]
    assert emitomo.compare(stopped, optimum).rms_error_percent < 0.5


@pytest.mark.parametrize(
    ("views", "counts", "subsets"), [(36, 3e6, 12), (36, 1e5, 8), (16, 3e6, 8)]
)
def test_twelve_subsets_need_many_views_and_counts(views, counts, subsets):
    scan = simulate.spect_scan(PHANTOM, small_geometry(views), total_counts=counts, rays=1)
    assert reconstruct(scan, grid=GRID, iterations=1).record["parameters"]["subsets"] == subsets


def test_a_tolerance_however_loose_waits_for_an_anchor(scan):
    loose = reconstruct(scan, grid=GRID, tolerance=10).record
    assert loose["convergence"]["stopped_by"] == "tolerance"
    assert loose["convergence"]["epochs"] > loose["parameters"]["iterations"] + 2.5


def test_beta_does_not_depend_on_the_subsets(scan):
    few = with_counts(scan, 30_000)
    images = (reconstruct(few, grid=GRID, subsets=n, iterations=1) for n in (None, 1, 16))
    assert len({each.record["parameters"]["beta"] for each in images}) == 1


def test_threads_change_no_bit(scan):
    events = simulate.pet_events(pet_scenes.SPOTS.scaled(100), pet_scenes.SCANNER, seconds=5)
    parallel = simulate.spect_scan(PHANTOM, parallel_geometry(16), total_counts=1e6, rays=1)
    studies = [(scan, GRID), (parallel, GRID), (events, pet_scenes.GRID)]
    for each, grid in [*studies, (events.sinograms(), pet_scenes.GRID)]:
        one, three = (reconstruct(each, grid=grid, iterations=3, threads=n) for n in (1, 3))
        assert np.array_equal(one.data, three.data)
        assert one.data.any()


@pytest.mark.parametrize("factor", [0.01, 3.7, 1e6])
@pytest.mark.parametrize("prior", [None, priors.Quadratic()], ids=["default", "quadratic"])
def test_the_counts_unit_changes_nothing_else(scan, prior, factor):
    scaled = scan.replace(counts=scan.counts * factor)
    plain, other = (reconstruct(each, grid=GRID, prior=prior) for each in (scan, scaled))
    assert_close(other.data / factor, plain.data, 1e-3)


@pytest.mark.parametrize("factor", [1e-12, 3.7, 1e12])
@pytest.mark.parametrize("prior", [None, priors.Quadratic()], ids=["default", "quadratic"])
def test_the_calibration_changes_nothing_else(prior, factor):
    scan = tiny_scan()
    other = reconstruct(scan.replace(gains=scan.gains * factor), prior=prior)
    assert_close(other.data * factor, reconstruct(scan, prior=prior).data, 1e-3)


def with_counts(scan, total):
    shares = scan.counts.ravel().astype(float) / scan.counts.sum(dtype=float)
    counts = np.random.default_rng(0).multinomial(total, shares)
    return scan.replace(counts=counts.reshape(scan.counts.shape))


def only_background(scan):
    mean = np.full(scan.counts.shape, 5)
    return scan.replace(counts=np.random.default_rng(0).poisson(mean), background=mean)


def one_view(_):
    return simulate.spect_scan(PHANTOM, small_geometry(1, tilts=[0]), total_counts=1e4, rays=1)


HARD_CASES = {
    "30,000 counts": (lambda scan: with_counts(scan, 30_000), {}),
    "only background": (only_background, {}),
    "no noise": (lambda s: s.replace(counts=s.model(GRID).mean(PHANTOM.image(GRID))), {}),
    "no prior": (lambda scan: scan, {"beta": 0, "iterations": 20}),
    "no strength": (lambda scan: scan, {"strength": 0}),
    "one view": (one_view, {}),
    "a view a subset": (lambda scan: scan, {"subsets": 32}),
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_a_hard_case_gives_an_image_that_explains_the_counts(scan, case):
    change, options = HARD_CASES[case]
    image = reconstruct(scan := change(scan), grid=GRID, **options)
    ratio = scan.model(GRID).mean(image).sum() / scan.counts.sum()
    assert np.isfinite(image.data).all()
    assert image.data.min() >= 0
    assert ratio == pytest.approx(1, abs=0.1)


@thorough
@pytest.mark.parametrize(("total", "subsets"), [(1, None), (300, None), (300, 8)])
def test_very_few_counts_give_an_image_and_a_warning_of_its_bias(scan, total, subsets):
    with pytest.warns(EmitomoWarning, match="lowers the total activity"):
        image = reconstruct(scan := with_counts(scan, total), grid=GRID, subsets=subsets)
    kept = scan.model(GRID).mean(image).sum() / total
    assert 1 - kept == pytest.approx(image.record["convergence"]["activity_lost"], abs=0.1)


@pytest.mark.parametrize("shape", [(19, 20, 1), (1, 20, 18), (1, 1, 2)])
def test_a_thin_grid_gives_its_phantom(shape):
    projector = emitomo.SpectProjector(parallel_geometry(16), grid := Grid.centred(shape, 1.7))
    truth = PHANTOM.image(grid).data * projector.support
    gain = 1e6 / projector.forward(truth).sum()
    counts = np.random.default_rng(0).poisson(gain * projector.forward(truth))
    image = reconstruct(emitomo.Scan(counts, projector, gains=gain))
    assert emitomo.compare(image, truth).rms_error_percent < 25


@pytest.mark.parametrize("options", [{}, {"beta": 1, "initial": np.ones(GRID.shape)}])
@pytest.mark.parametrize("background", [None, np.ones((32, 40, 44))])
def test_empty_data_give_zero(scan, background, options):
    with pytest.warns(EmitomoWarning, match="no counts"):
        image = reconstruct(
            scan.replace(counts=0 * scan.counts, background=background), grid=GRID, **options
        )
    assert not image.data.any()


def faulty(**methods):
    return type("Faulty", (Springs,), methods)()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": faulty(gradient=lambda _, x: x * np.nan)}, "Faulty.gradient gave NaN"),
        ({"prior": faulty(hessian_diagonal=lambda _, x: x + np.inf)}, "diagonal gave NaN or inf"),
        ({"prior": faulty(gradient=lambda _, x: x.ravel())}, "Faulty.gradient must have the shape"),
        ({"prior": faulty(hessian_diagonal=lambda _, x: 0 * x)}, "give beta"),
        ({"prior": Springs(reach=-1)}, "reach"),
        ({"prior": priors.Quadratic}, "not the class"),
        ({"prior": "quadratic"}, "must have the method gradient"),
        ({"strength": 2, "beta": 1}, "not both"),
        ({"beta": -1}, "beta must not be negative"),
        ({"beta": 1e60}, "beta"),
        ({"tolerance": np.nan}, "tolerance must be finite"),
        ({"subsets": 17}, "more than the 16 views"),
        ({"initial": 0 * TRUTH}, "not positive anywhere"),
        ({"initial": TRUTH * np.nan}, "NaN"),
        ({"initial": TRUTH.T}, "initial must have the shape"),
    ],
)
def test_what_cannot_be_used_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(tiny_scan(), **options)


@pytest.mark.parametrize("first", ["near", "zeros", "too high", "too low"])
@pytest.mark.parametrize("given_beta", [False, True])
def test_the_first_image_does_not_change_the_optimum(scan, image, first, given_beta):
    left = np.arange(GRID.shape[0])[:, None, None] < 9
    initial = image.data * {"near": 1, "zeros": left, "too high": 1e3, "too low": 1e-3}[first]
    options = {"beta": image.record["parameters"]["beta"]} if given_beta else {}
    found = reconstruct(scan, grid=GRID, initial=initial, **options)
    assert emitomo.compare(found, image).rms_error_percent < 5


def test_osem_goes_on_from_a_first_image_and_keeps_its_zeros(scan):
    one, two = (emitomo.osem(scan, grid=GRID, iterations=n) for n in (1, 2))
    assert np.array_equal(emitomo.osem(scan, grid=GRID, iterations=1, initial=one).data, two.data)
    one.data[:9] = 0
    assert not emitomo.osem(scan, grid=GRID, initial=one).data[:9].any()


def test_the_callback_sees_each_iteration_and_every_pass_is_counted(capsys, monkeypatch):
    scan, steps, done = tiny_scan(), [], []
    for name in ("forward", "adjoint"):
        method = getattr(type(scan.projector()), name)

        def counted(self, given, views, method=method):
            done.append(len(views) / 16 / 2)
            return method(self, given, views)

        monkeypatch.setattr(type(scan.projector()), name, counted)
    image = reconstruct(
        scan, iterations=7, progress=True, callback=lambda s: steps.append((s, sum(done)))
    )
    assert [step.number for step, _ in steps] == list(range(1, 8))
    assert all(step.epochs == pytest.approx(passes) for step, passes in steps)
    assert np.array_equal(steps[-1][0].image.data, image.data)
    assert not np.array_equal(steps[0][0].image.data, image.data)
    assert steps[-1][0].log_likelihood == scan.model().log_likelihood(image)
    assert "MAP" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{}, {"beta": 0.05, "initial": TRUTH}, {"prior": Springs()}])
def test_a_run_resumes_to_the_same_bits_after_any_iteration(tmp_path, options):
    scan, steps, path = tiny_scan(), [], tmp_path / "state"
    reconstruct(scan, iterations=8, callback=steps.append, **options)
    for step in [*steps, steps[-1]]:
        resumed = reconstruct(scan, iterations=step.number, checkpoint=path, **options)
        assert np.array_equal(resumed.data, step.image.data)
    assert resumed.record["resumed_after_iteration"] == 8


def test_a_finished_run_resumes_to_its_result(tmp_path):
    first, again = (reconstruct(tiny_scan(), checkpoint=tmp_path / "state") for _ in range(2))
    assert np.array_equal(first.data, again.data)
    assert all(first.record[key] == again.record[key] for key in ("parameters", "noise"))


def huber(limit):
    return faulty(gradient=lambda self, x: Springs.gradient(self, x).clip(-limit, limit))


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [
        ({}, {"prior": priors.Quadratic()}, "other prior;"),
        ({}, {"prior": priors.RelativeDifference(gamma=2.1)}, "other prior;"),
        ({}, {"prior": priors.RelativeDifference(epsilon=1e-3)}, "other prior;"),
        ({"prior": priors.Bowsher(TRUTH)}, {"prior": priors.Bowsher(TRUTH[::-1])}, "other prior;"),
        ({"prior": huber(10)}, {"prior": huber(20)}, "other prior;"),
        ({}, {"strength": 2}, "other strength;"),
        ({}, {"initial": TRUTH}, "other first image;"),
        ({}, {"scan": tiny_scan(scale=2)}, "other counts;"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(tmp_path, before, after, cause):
    options = {"scan": tiny_scan(), "iterations": 2, "checkpoint": tmp_path / "state"}
    reconstruct(**options | before)
    with pytest.raises(FileError, match=cause):
        reconstruct(**options | after)


@pytest.mark.parametrize("methods", [(reconstruct, emitomo.mlem), (emitomo.mlem, reconstruct)])
def test_a_checkpoint_of_another_algorithm_is_refused(tmp_path, methods):
    methods[0](tiny_scan(), iterations=1, checkpoint=tmp_path / "state")
    with pytest.raises(FileError, match=r"other .*algorithm"):
        methods[1](tiny_scan(), iterations=2, checkpoint=tmp_path / "state")


DAMAGE = {
    "no state": lambda header, _: header.pop("state"),
    "no facts": lambda header, _: header["state"].pop("facts"),
    "no beta": lambda header, _: header["state"]["progress"].pop("beta"),
    "text": lambda header, _: header["state"]["progress"].update(length="1"),
    "NaN": lambda header, _: header["state"]["progress"].update(beta=np.nan),
    "another beta": lambda header, _: header["state"]["progress"].update(beta=7.0),
    "unlisted image": lambda header, _: header["images"].remove("anchor"),
    "lost image": lambda _, arrays: arrays.pop("anchor"),
    "cut image": lambda _, arrays: arrays.update(ahead=arrays["ahead"][1:]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_is_refused(tmp_path, damage):
    reconstruct(tiny_scan(), iterations=5, checkpoint=(path := tmp_path / "state.npz"))
    with np.load(path) as stored:
        arrays = dict(stored)
    header = json.loads(arrays.pop("header").item())
    DAMAGE[damage](header, arrays)
    np.savez(path, header=json.dumps(header), **arrays)
    with pytest.raises(FileError, match=r"state\.npz.* damaged"):
        reconstruct(tiny_scan(), iterations=7, checkpoint=path)


@pytest.fixture
def files(scan, tmp_path):
    scan.save(tmp_path)
    PHANTOM.image(GRID).save(tmp_path / "truth.hv")


@thorough
@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ("", {}),
        ("--prior quadratic --strength 3", {"prior": priors.Quadratic(), "strength": 3}),
        (
            "--guide truth.hv --subsets 3",
            {"prior": priors.Bowsher(PHANTOM.image(GRID)), "subsets": 3},
        ),
        ("--beta 1e-9 --tolerance 0.1", {"beta": 1e-9, "tolerance": 0.1}),
        (
            "--initial truth.hv --iterations 2",
            {"initial": PHANTOM.image(GRID).data, "iterations": 2},
        ),
    ],
)
def test_the_command_gives_what_python_gives(scan, files, cli, options, arguments):
    status, output, errors = cli(RECON, "--algorithm map --log-likelihood", options)
    assert (status, errors) == (0, "")
    expected, record = (
        reconstruct(scan, grid=GRID, **arguments),
        json.loads(Path("out.json").read_text()),
    )
    assert emitomo.compare(emitomo.read_image("out.nii"), expected).rms_error_percent < 0.01
    assert f"beta {expected.record['parameters']['beta']:.3g}, " in output
    assert len(record["log_likelihood"]) == record["parameters"]["iterations"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--strength 2", "--strength does not apply"),
        ("--algorithm map --mrp 0.3", "--mrp does not apply"),
        ("--algorithm map --prior bowsher", "--guide"),
        ("--algorithm map --prior quadratic --guide truth.hv", "--guide"),
        ("--algorithm map --strength 2 --beta 1", "not both"),
    ],
)
def test_the_command_refuses_options_that_clash(files, cli, options, cause):
    status, _, errors = cli(RECON, options)
    assert (status, cause in errors) == (1, True)


def test_each_frame_gets_its_own_beta_and_records_it(cli):
    phantom, scanner = pet_scenes.SPOTS.scaled(200), pet_scenes.SCANNER
    events = simulate.pet_events(phantom, scanner, seconds=5, isotope="F-18")
    frames = [events.replace(start_seconds=t, seconds=s).sinograms() for t, s in ((0, 1), (1, 4))]
    for n, frame in enumerate(frames):
        frame.save(f"{n}.hs")
    phantom.image(pet_scenes.GRID).save("truth.nii")
    status, _, errors = cli("recon 0.hs 1.hs --algorithm map --like truth.nii -o out.nii")
    assert status == 0, errors
    record, found = json.loads(Path("out.json").read_text()), emitomo.read_dynamic("out.nii")
    for n in range(2):
        alone = reconstruct(emitomo.read_pet(f"{n}.hs"), grid=found.grid)
        assert_close(found.data[..., n], alone.data, 1e-3)
        assert record["frames"][n]["parameters"]["beta"] == pytest.approx(
            alone.record["parameters"]["beta"], rel=1e-3
        )
