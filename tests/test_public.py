"""The promise to programs: what is public stays."""

import re
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator, lsqr

import emitomo
import surface
from pet_scenes import SCANNER
from scenes import small_geometry

# The default now chooses, and gives the same image: the same bits for SPECT, and else to rounding.
WIDENED = "decomposition='slabs'", "decomposition='auto'"


def parameters(line):
    """By name, each one's default, and its position unless it is only a keyword."""
    found, keywords = {}, False
    for place, text in enumerate(re.findall(r"(?:\([^)]*\)|[^,])+", line.partition("(")[2][:-1])):
        name, _, default = text.strip().partition("=")
        keywords |= name.startswith("*")
        if name != "*":
            found[name] = default, None if keywords else place
    return found


def still_works(old, new):
    if old.startswith("emitomo "):  # an option, which may gain choices or become optional
        if new == old.removesuffix(" required"):
            return True
        return set(re.split("[ |]", old)) < set(re.split("[ |]", new)) and (
            re.sub(r"\S+\|\S+", "", old) == re.sub(r"\S+\|\S+", "", new)
        )
    if "(" not in old or old.partition("(")[0] != new.partition("(")[0]:
        return False
    before, after = parameters(old.replace(*WIDENED)), parameters(new)
    optional = all(
        default or name[0] == "*" or name in before for name, (default, _) in after.items()
    )
    return optional and before.items() <= after.items()


def test_no_public_name_argument_or_option_has_changed():
    pinned, now = (
        set(each.splitlines()) for each in (surface.PINNED.read_text(), surface.public())
    )
    broken = [old for old in pinned - now if not any(still_works(old, new) for new in now)]
    assert not broken, "released programs use these, so they may only gain optional arguments"
    assert not now - pinned, "make reference pins these, once they are meant to stay"


@pytest.mark.parametrize(
    ("new", "works"),
    [
        ("f(a, b=(1, 2), *, c=3, d=4)", True),
        ("f(a, b=(1, 2), d=4, *, c=3)", True),
        ("f(a, d=4, b=(1, 2), *, c=3)", False),
        ("f(a, b=(1, 2), *, c=3, d)", False),
        ("f(a, b=(1, 2), *, c=4)", False),
        ("f(a, b=(1, 2))", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(new, works):
    assert still_works("f(a, b=(1, 2), *, c=3)", new) == works


def test_the_list_of_fields_is_that_of_the_readers():
    assert surface.FIELDS.read_text() == surface.fields(), "run make reference"


def test_nothing_else_looks_public():
    names = {name for name in vars(emitomo) if not name.startswith("_")}
    assert names <= {*emitomo.__all__, "torch"}


def test_an_option_takes_the_same_kind_of_value_in_every_command():
    kinds = {}
    for _, action in surface.options():
        for flag in action.option_strings:
            kinds.setdefault(flag, set()).add((action.type, action.metavar == "MM"))
    assert {flag: each for flag, each in kinds.items() if len(each) > 1} == {}


@pytest.mark.parametrize("modality", ["SPECT", "PET"])
def test_scipys_solvers_take_a_projector(modality):
    grid = emitomo.Grid.centred((4, 5, 3), 4.0)
    if modality == "SPECT":
        projector = emitomo.SpectProjector(small_geometry(4), grid)
    else:
        projector = emitomo.SinogramProjector(emitomo.SinogramLayout(SCANNER), grid)
    truth = np.random.default_rng(0).random(grid.shape) * projector.support
    data, operator = projector.forward(truth), aslinearoperator(projector)
    assert np.array_equal(operator.T @ data.ravel(), projector.adjoint(data).ravel())
    assert (operator @ np.ones((grid.size, 2))).shape == (data.size, 2)
    found = lsqr(projector, data.ravel().astype(float), atol=1e-8, btol=1e-8)[0]
    assert found == pytest.approx(truth.ravel(), abs=0.01)


@pytest.mark.parametrize(
    ("module", "extra", "code"),
    [
        ("SimpleITK", "activation", "demo activation -o out"),
        ("petsird", "petsird", "info a.petsird"),
        ("mpi4py", "mpi", "demo -o out"),
    ],
)
def test_a_missing_extra_is_named_with_its_command(module, extra, code, tmp_path):
    (tmp_path / "a.petsird").write_bytes(b"yardl" + bytes(20))
    script = f"import sys; sys.modules[{module!r}] = None; import emitomo.__main__"
    ranks = {"PMI_RANK": "0", "PMI_SIZE": "2"} if extra == "mpi" else {}
    command = [sys.executable, "-c", script, *code.split()]
    done = subprocess.run(command, cwd=tmp_path, env=ranks, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert f"pip install 'emitomo[{extra}]'" in done.stderr
