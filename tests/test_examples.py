"""The scripts in examples/ run, draw a figure, leave nothing behind, and give what they claim."""

import ast
import re
import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import emitomo
from conftest import thorough

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example in an empty folder, which is also the temporary one, and give its names."""
    shown = []
    plt.switch_backend("Agg")
    plt.close("all")
    monkeypatch.setattr(plt, "show", lambda: shown.extend(map(plt.figure, plt.get_fignums())))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)

    def run(name):
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        (figure,) = shown
        figure.canvas.draw()
        assert figure.axes
        assert all(axis.has_data() for axis in figure.axes)
        assert not list(tmp_path.iterdir())
        return names

    yield run
    plt.close("all")


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_examples_are_short_and_use_public_names(path):
    text = path.read_text(encoding="utf-8")
    assert not re.search(r"(\.|import )_\w|__file__", text)
    assert len(text.splitlines()) <= 100
    title, underline, *_ = ast.get_docstring(ast.parse(text)).splitlines()
    assert underline == "=" * len(title)
    assert text.endswith("plt.show()\n")
    assert f'run("{path.stem}")' in Path(__file__).read_text(encoding="utf-8")


@thorough
def test_a_second_orbit_parts_the_outer_disks(run):
    contrast = run("two_orbits")["worst_contrast"]
    assert contrast["One orbit"] < 0.2
    assert contrast["Two orbits"] == pytest.approx(contrast["Phantom"], abs=0.05)


@thorough
def test_a_calibration_finds_the_camera_and_restores_the_rods(run):
    names = run("pinhole_calibration")
    values, slabs = names["fit"].values, names["slabs"]
    assert values["head 1 focal_length_mm"] == pytest.approx(123, abs=0.3)
    assert values["orbit 1 radius_mm"] == pytest.approx(46, abs=0.1)
    assert values["orbit 1 head_twist_deg"] == pytest.approx(1.5, abs=0.05)
    _, nominal, fitted = np.corrcoef([slab.ravel() for slab in slabs.values()])[0]
    assert nominal < 0.5
    assert fitted > 0.9


@thorough
def test_two_ranks_give_the_serial_image(run, launcher):
    names = run("cluster_run")
    shared, serial = names["images"]["shared"], names["images"]["serial"]
    assert len(names["records"]["shared"]["per_rank"]) == 2
    assert np.array_equal(shared.data, serial.data)
    truth = names["phantom"].image(shared.grid).data
    assert emitomo.compare(shared, truth).total_ratio == pytest.approx(1, abs=0.03)


@thorough
def test_both_corrections_give_the_organs_their_activity(run):
    mbq = run("therapy_spect_ct")["mbq"]
    assert (mbq["No correction"] < 0.5 * mbq["Truth"]).all()
    assert (mbq["Attenuation"] > 1.05 * mbq["Truth"]).all()
    assert mbq["Attenuation and scatter"] == pytest.approx(mbq["Truth"], rel=0.03)


@thorough
def test_time_of_flight_and_the_scatter_correction_empty_the_cold_rod(run):
    means = run("tof_pet_scatter")["means"]
    for timed in ("No TOF", "TOF"):
        assert means[timed, "uncorrected"]["warm"] > 1.3
        assert means[timed, "corrected"]["warm"] == pytest.approx(1, abs=0.1)
    assert [key for key, kbq in means.items() if kbq["cold"] < 0.05] == [("TOF", "corrected")]


@thorough
def test_each_isotope_is_found_in_its_own_rods(run):
    found = run("dual_isotope")["found"]
    assert found["F-18"] == pytest.approx([140, 140, 0], abs=6)
    assert found["Sc-44m"] == pytest.approx([120, 0, 120], abs=6)


def test_a_combined_blood_curve_gives_flow_and_metabolism(run):
    errors = run("dual_tracer_oxygen")["errors"]
    for order in ("water-oxygen", "oxygen-water"):
        linear, model = (np.abs(errors[order, method]).max() for method in ("linear", "model"))
        assert model < 1.5
        assert model < linear < 8


@thorough
def test_a_realigned_study_finds_its_focus(run):
    names = run("activation_study")
    scanned, realigned = names["results"].values()
    (peak,) = realigned.peaks
    assert [peak[f"{axis}_mm"] for axis in "xyz"] == pytest.approx(names["focus_mm"], abs=3)
    assert peak["p_fwe"] < 0.01
    assert scanned.images["statistic"].data.max() < 0.6 * peak["statistic"]
    for found, true in zip(realigned.motion, names["true_motion"], strict=True):
        assert {key: found[key] for key in true} == pytest.approx(true, abs=0.3)


@thorough
def test_three_pet_algorithms_agree_in_level_and_differ_in_noise(run):
    names = run("pet_algorithms")
    assert list(names["level"].values()) == pytest.approx([4, 4, 4], rel=0.03)
    fbp, osem, penalised = names["noise"].values()
    assert penalised < osem < fbp
    *others, penalised = names["recovery"].values()
    assert (np.array(penalised) > others).all()


@thorough
def test_a_users_mlem_is_ours(run):
    names = run("own_mlem")
    ours = emitomo.mlem(names["scan"], grid=names["model"].grid, iterations=10)
    assert emitomo.compare(names["image"], ours).max_relative_error_percent < 1e-3
    assert names["image"].unit == ours.unit
    assert (np.diff(names["likelihoods"]) > 0).all()


@thorough
def test_a_users_prior_has_its_derivatives_and_lowers_the_error(run):
    names = run("own_prior")
    prior, (x, way) = names["LogCosh"](), np.random.default_rng(0).normal(size=(2, 3, 4, 5))
    slope = (prior.value(x + 1e-5 * way) - prior.value(x - 1e-5 * way)) / 2e-5
    assert slope == pytest.approx((prior.gradient(x) * way).sum())
    one = 1e-7 * (x == x.max())
    bend = (prior.gradient(x + one) - prior.gradient(x)).flat[x.argmax()] / 1e-7
    assert bend == pytest.approx(prior.hessian_diagonal(x).flat[x.argmax()], rel=1e-4)
    own, without = (emitomo.compare(names[each], names["truth"]) for each in ("image", "plain"))
    assert own.rms_error_percent < 0.8 * without.rms_error_percent


def test_a_users_scanner_gives_its_phantom(run):
    names = run("own_scanner")
    found = emitomo.compare(names["image"], names["truth"])
    assert found.rms_error_percent < 15
    assert found.total_ratio == pytest.approx(1, abs=0.01)


@thorough
def test_a_network_learns_through_the_projector(run, torch, monkeypatch, tmp_path_factory):
    # PyTorch's optimisers make a cache, which is not the example's file.
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path_factory.mktemp("torch")))
    names = run("train_network")
    assert names["losses"][-1] < 0.3 * names["losses"][0]
    assert names["gradient_error"] < 1e-5
    batches = [names[each].detach().ravel() for each in ("truths", "blurred", "images")]
    _, before, after = torch.corrcoef(torch.stack(batches))[0]
    assert after > before + 0.1
