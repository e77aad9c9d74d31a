"""The library speaks of Python arguments, and the command line of its options."""

import ast
import re
from pathlib import Path

import pytest

import emitomo
import surface
from conftest import thorough
from emitomo._cli.flags import FLAGS, PHRASES, translator
from emitomo._cli.main import build_parser

PACKAGE = Path(emitomo.__file__).parent


def library_strings():
    """All but docstrings, and the notes of used fields, which go only into the manual."""
    for path in PACKAGE.rglob("*.py"):
        if "_cli" in path.parts:
            continue
        nodes = [ast.parse(path.read_text())]
        while nodes:
            node = nodes.pop()
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield path.name, node.value
            docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
            used = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "used"
            if not docstring and not used:
                nodes += ast.iter_child_nodes(node)


@pytest.fixture(scope="module")
def strings():
    return list(library_strings())


@thorough
def test_the_library_names_no_option(strings):
    assert [each for each in strings if re.search(r"(?<![-\w])--[a-z]", each[1])] == []


def test_each_name_in_backticks_is_public(strings):
    lines = [line for line in surface.public().splitlines() if not line.startswith("emitomo ")]
    public = set(re.findall(r"\w+", " ".join(lines)))
    named = {name for _, text in strings for name in re.findall(r"`(\w+)[`=(]", text)}
    assert len(named) > 50
    assert named - public == set()


def test_each_translation_is_used_and_names_a_real_option(strings):
    source = "\n".join(text for _, text in strings)
    assert [
        each for each in (*FLAGS, *PHRASES) if f"`{each}" not in source and each not in source
    ] == []
    real = {flag for _, action in surface.options() for flag in action.option_strings}
    assert set(re.findall(r"--[a-z-]+", " ".join([*FLAGS.values(), *PHRASES.values()]))) <= real


@pytest.mark.parametrize(
    ("message", "printed"),
    [
        ("(`axes` overrides)", "(--axes overrides)"),
        ("`calibration_cps_per_mbq` or `view_seconds`", "--calibration or --view-seconds"),
        ("twice (`randoms='none'`)", "twice (--randoms none)"),
        ("give `scanner`", "give --scanner"),
        ("the file a`b`.nii", "the file a`b`.nii"),
    ],
)
def test_the_command_line_names_its_options(message, printed):
    assert translator(build_parser())(message) == printed
