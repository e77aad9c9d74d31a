"""The scripts in examples/ run, and give what they claim."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import emitomo

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_examples_are_short_and_use_public_names(path):
    assert not re.search(r"(\.|import )_\w", path.read_text())
    assert len(path.read_text().splitlines()) < 30 or path.stem == "train_network"


def test_a_users_mlem_is_ours():
    names = run("own_mlem")
    ours = emitomo.mlem(names["scan"], grid=names["model"].grid, iterations=10)
    assert emitomo.compare(names["image"], ours).max_relative_error_percent < 1e-3
    assert names["image"].unit == ours.unit


def test_a_users_prior_has_its_derivatives_and_lowers_the_error():
    names = run("own_prior")
    prior, (x, way) = names["LogCosh"](), np.random.default_rng(0).normal(size=(2, 3, 4, 5))
    slope = (prior.value(x + 1e-5 * way) - prior.value(x - 1e-5 * way)) / 2e-5
    assert slope == pytest.approx((prior.gradient(x) * way).sum())
    one = 1e-7 * (x == x.max())
    bend = (prior.gradient(x + one) - prior.gradient(x)).flat[x.argmax()] / 1e-7
    assert bend == pytest.approx(prior.hessian_diagonal(x).flat[x.argmax()], rel=1e-4)
    plain = emitomo.mlem(
        emitomo.Scan(names["counts"], names["projector"], gains=0.02), iterations=60
    )
    own, without = (emitomo.compare(each, names["truth"]) for each in (names["image"], plain))
    assert own.rms_error_percent < 0.8 * without.rms_error_percent


def test_a_users_scanner_gives_its_phantom():
    names = run("own_scanner")
    found = emitomo.compare(names["image"], names["truth"])
    assert found.rms_error_percent < 15
    assert found.total_ratio == pytest.approx(1, abs=0.01)


def test_a_network_learns_through_the_projector(torch):
    names = run("train_network")
    assert names["losses"][-1] < 0.3 * names["losses"][0]
    assert names["gradient_error"] < 1e-5
