"""Each option of each command changes the result, or is refused, or is warned of by name."""

import argparse
import json
import re
import shutil
import warnings
from argparse import Namespace
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cache, partial
from io import StringIO
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import emitomo
import option_inputs
from conftest import thorough
from emitomo._cli import main as entry
from emitomo._core.machine import choose_threads
from option_uses import BRANCHES, OWN_VALUES, PATHS, VALUES

PARSER = entry.build_parser()
COMMANDS = PARSER._subparsers._group_actions[0].choices
_NO_TRIAL = ("help", "output", argparse.SUPPRESS)
OPTIONS = {
    command: [
        a.option_strings[-1] for a in own._actions if a.option_strings and a.dest not in _NO_TRIAL
    ]
    for command, own in COMMANDS.items()
}
NUMBERS = {
    (command, action.option_strings[-1])
    for command, own in COMMANDS.items()
    for action in own._actions
    if action.type in (int, float)
}
# These keep the result by design, and have tests of their own below.
SAME_RESULT = ("--threads", "--decomposition", "--no-balance")
# On the paths whose names have these words, the result is what the option asks for without it.
ALREADY_SO = {
    ("parallel", "--no-crystal-depth"): "the file describes no crystal",
    ("own poses", "--no-crystal-depth"): "likewise",
    ("sinograms EM", "--no-blur"): "the voxels are wider than the crystals' blur",
    ("list mode EM", "--no-blur"): "likewise",
    **{
        (name, "--no-tof"): "the data have no times of flight"
        for name in ("sinograms", "list mode")
    },
    ("pinhole", "--keep-zeros"): "no border is blank",
    ("parallel", "--keep-zeros"): "likewise",
    ("of a phantom", "--keep-zeros"): "likewise",
    ("of a phantom", "--no-crystal-depth"): "the file describes no crystal",
    ("parallel FBP", "--radius"): "parallel lines are the same at any distance",
    ("tuy of projections", "--direction"): "a whole circle is the same path either way",
    ("tuy of projections", "--convention"): "likewise",
    ("show sinograms", "--scanner"): "the counts are drawn as they are, whatever the radius",
    ("bare arrays", "--voxel-size"): "both need one, and the measures are in voxels",
    ("cylinders alone", "--quiet"): "nothing is printed",
}
ZERO_BY_DEFAULT = (
    *("--mrp", "--metz", "--smooth", "--post-filter", "--dead-time", "--start", "--centre"),
    *("--seed", "--background", "--dispersion", "--variance-smoothing", "--cylinder-centre"),
    *("--start-angle", "--intrinsic-fwhm", "--penetration", "--septa", "--resolution", "--delay"),
    "--axis-offset",
    "--beds",  # test_dual_isotope.py has a file that states another place
)
# Options that a command shares with others, and that it always refuses or warns of here.
_OF_THE_CAMERA = (
    "--detector --collimator --energy-window --isotope --view-seconds --convention --direction "
    "--hole-diameter --hole-length --septa --blur-slope --blur-intercept --penetration "
    "--septa-material --psf --psf-distances --psf-pixel-size"
)
NEVER_CHANGE = {
    "tuy": f"{_OF_THE_CAMERA} --intrinsic-fwhm",
    "calibrate": f"{_OF_THE_CAMERA} --start-angle --extent --radius --pixel-size --intrinsic-fwhm",
    "sensitivity": "--detector --collimator --study --keep-zeros",
    "regions": "--assume-aligned",  # it lifts a refusal
    "compare": "--voxel-size",
    "show": "--scanner",  # test_seeing.py has a file that needs it
    "dual-isotope": "--decay-isotope",
    "transmission": "--bins --start",
    "oxygen-maps": "--time-unit --order",
}


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("options")), pytest.MonkeyPatch.context() as patch:
        with warnings.catch_warnings(action="ignore"):
            option_inputs.write_all()
        patch.setenv("OMP_NUM_THREADS", "1")
        patch.setattr(entry, "build_parser", lambda: PARSER)
        # Drawing would take most of the time, and the demo has no small size.
        patch.setattr(Figure, "savefig", save_what_is_drawn)
        patch.setattr(
            emitomo, "write_report", lambda *given, **_: Path(given[2]).write_text("page")
        )
        patch.setattr(emitomo, "overlay", lambda *_: None)
        for name in ("oxygen", "activation"):
            patch.setattr(f"emitomo._plot.{name}_report.report", lambda _: Figure())
        patch.setattr(emitomo, "demo", lambda *_, threads, **__: {"cores": choose_threads(threads)})
        patch.setattr(emitomo, "tuy_map", partial(emitomo.tuy_map, directions=50))
        few_steps = partial(least_squares, max_nfev=2)
        patch.setattr("emitomo._spect.calibration.least_squares", few_steps)
        yield


def save_what_is_drawn(figure, path, **_):
    drawn = [(i.get_array().tolist(), i.get_extent()) for a in figure.axes for i in a.images]
    Path(path).write_text(repr(drawn))


@dataclass
class Outcome:
    status: int
    messages: set[str]
    results: dict

    def differs_from(self, other):
        a, b = self.results, other.results
        return a.keys() != b.keys() or not all(same(a[name], b[name]) for name in a)


def same(a, b):
    if isinstance(a, np.ndarray):
        return a.shape == b.shape and np.allclose(a, b, 1e-5, 1e-6 * np.nanmax(np.abs(b)), True)
    return a == b


def results_in(path):
    """Numbers and places, and not the record, which echoes options whatever they did."""
    if ".nii" in path.suffixes:
        image = nibabel.load(path, mmap=False)
        return {"values": image.get_fdata(), "place": image.affine}
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return {name: a if a.dtype.kind == "f" else a.tobytes() for name, a in arrays.items()}
    if path.suffix == ".dcm":  # its UIDs are new each time
        header = pydicom.dcmread(path)
        return {key: header.get(key) for key in ("PixelData", "PatientName", "StudyID")}
    if path.suffix == ".json":
        return {"unit": json.loads(path.read_text()).get("unit")}
    return {"bytes": path.read_bytes()}


@cache
def run(*words):
    shutil.rmtree("out", ignore_errors=True)
    with redirect_stdout(StringIO()) as output, redirect_stderr(StringIO()) as errors:
        status = entry.main(words)
    results = {"printed": re.sub(r"reconstructed in .*", "", output.getvalue())}
    for path in filter(Path.is_file, Path("out").rglob("*")):
        results |= {(path, name): value for name, value in results_in(path).items()}
    return Outcome(status, set(errors.getvalue().splitlines()), results)


def parsed(text):
    """The leading words, and each option's."""
    first, *rest = re.split(r"(?:^| )(?=--|-o )", text)
    return first.split(), {each.split()[0]: each.split()[1:] for each in rest if each}


def outcome(first, options):
    return run(*first, *(word for flag, values in options.items() for word in (flag, *values)))


def use_of(words, flag):
    """The values to try, the options that they need, and those that must then go."""
    own = [uses[flag] for key, uses in OWN_VALUES.items() if key in words and flag in uses]
    use, _, dropped = (own[-1] if own else VALUES[flag]).partition("without ")
    values, _, companions = use.partition("with ")
    return [each.split() for each in values.split(" or ")], parsed(companions)[1], dropped.split()


def effect(words, flag, *, accompanied=True, value=None):
    """What adding the option does; or changing it, or for a switch removing it, if it is there."""
    (first, options), (values, companions, dropped) = parsed(words), use_of(words, flag)
    if accompanied:
        options = {key: each for key, each in options.items() if key not in dropped} | companions
    value = value or next((each for each in values if each != options.get(flag)), None)
    without = {key: each for key, each in options.items() if key != flag}
    before = outcome(first, options)
    after = outcome(first, without if value is None else options | {flag: value})
    news = [each for each in after.messages - before.messages if re.search(f"{flag}(?!-)", each)]
    if after.status:
        return "is refused"
    if before.status:
        return "is needed"
    if after.differs_from(before):
        assert not any(f"{flag} has no effect" in each for each in news), (flag, news)
        return "changes"
    said = news or any(f"{flag} has no effect" in each for each in after.messages)
    return "is warned of" if said else "does nothing"


TRIALS = {name: (words, OPTIONS[words.split()[0]]) for name, words in PATHS.items()}
TRIALS |= {name: (words, flags.split()) for name, (words, flags) in BRANCHES.items()}


@thorough
@pytest.mark.parametrize("name", TRIALS)
def test_no_option_is_dropped_in_silence(name):
    words, flags = TRIALS[name]
    plain = outcome(*parsed(words))
    assert plain.status == 0, plain.messages
    assert not any("no effect" in each for each in plain.messages)
    idle = {
        flag
        for flag in set(flags) - set(SAME_RESULT)
        for accompanied in (False, True)
        if effect(words, flag, accompanied=accompanied) == "does nothing"
    }
    assert idle <= {flag for (key, flag) in ALREADY_SO if key in name}


@thorough
@pytest.mark.parametrize("command", OPTIONS)
def test_every_option_changes_the_result_somewhere_and_zero_is_a_value(command):
    """Or a refusal above might only be that of a poor value."""
    trials = [(words, flags) for words, flags in TRIALS.values() if words.split()[0] == command]
    assert trials
    never, zero_is_idle = set(), set()
    for flag in set(OPTIONS[command]) - set(SAME_RESULT):
        paths = (w for w, flags in trials if flag in flags and effect(w, flag) == "changes")
        if (words := next(paths, None)) is None:
            never.add(flag)
        elif (command, flag) in NUMBERS and flag not in ZERO_BY_DEFAULT:
            zeros = ["0"] * len(use_of(words, flag)[0][0])
            if effect(words, flag, value=zeros) == "does nothing":
                zero_is_idle.add(flag)
    assert never <= set(NEVER_CHANGE.get(command, "").split())
    assert not zero_is_idle


@pytest.mark.parametrize("command", [each for each in OPTIONS if "--threads" in OPTIONS[each]])
def test_threads_reach_the_work(command):
    words = next(each for each in PATHS.values() if each.startswith(command))
    refusal = run(*words.split(), "--threads", "0")
    assert "threads must be a whole number" in refusal.messages.copy().pop()


def test_options_that_keep_the_image_show_in_the_record():
    words = PATHS["pinhole EM"] + " --threads 2 --decomposition views --no-balance"
    assert not run.__wrapped__(*words.split()).differs_from(outcome(*parsed(PATHS["pinhole EM"])))
    assert run.__wrapped__(*words.split()).status == 0
    record = json.loads(Path("out/a.json").read_text())
    assert record["threads"] == 2
    assert (record["parameters"]["decomposition"], record["parameters"]["balance"]) == ("views", 0)


@pytest.mark.parametrize(
    ("name", "repeated", "once", "message"),
    [
        ("pinhole EM", "--mrp 0.1 --mrp 0.3", "--mrp 0.3", "dropping 0.1, and taking 0.3"),
        ("pinhole EM", "--mrp 0.3 --mrp 0.3", "--mrp 0.3", None),
        ("pinhole EM", "--mrp 0.3 --mrp 0", "", "dropping 0.3, and taking 0"),
        ("pinhole EM", "--post-filter 9 9 5 --post-filter 7", "--post-filter 7", "dropping 9 9 5"),
        ("pinhole EM", "--support a.nii --support half.nii", "--support half.nii", "ping a.nii"),
        ("pinhole EM", "--mu-outline --mu-outline 0.1", "--mu-outline 0.1", "its default"),
        ("pinhole EM", "--axes= --isotope Co-57", "--isotope Co-57", "leaves out --axes"),
        (
            "parallel EM",
            "--scatter-windows 2 --scatter-windows 3",
            "--scatter-windows 2 3",
            "taking all of 2 3",
        ),
    ],
)
def test_a_repeat_overrides_or_adds_and_says_which(name, repeated, once, message):
    found, expected = (run(*f"{PATHS[name]} {each}".split()) for each in (repeated, once))
    assert found.status == 0
    assert not found.differs_from(expected)
    assert [message in each for each in found.messages - expected.messages] == [True] * bool(
        message
    )


def test_no_option_of_any_command_drops_an_earlier_value_in_silence():
    for own in COMMANDS.values():
        for action in (a for a in own._actions if a.option_strings and a.nargs != 0):
            options, flag = Namespace(), action.option_strings[-1]
            first, second = ([each] if action.nargs else each for each in ("first", "second"))
            with warnings.catch_warnings(record=True, action="always") as caught:
                action(own, options, first, flag)
                action(own, options, second, flag)
            kept = str(getattr(options, action.dest))
            assert "second" in kept
            assert "first" in kept or "dropping first" in str(caught[0].message), flag
            assert "first" in kept or (action.nargs, action.type) != ("+", Path), flag


def test_arguments_that_can_have_no_effect_are_warned_of_in_python():
    brain, scan = emitomo.read_image("brain-0.nii"), emitomo.read_pet("sinograms.hs")
    geometry = emitomo.read_geometry("whole.toml")
    for message, call in {
        "`metz_power`": lambda: emitomo.mlem(scan, iterations=1, metz_power=3),
        "cost has no effect": lambda: emitomo.realign([brain], markers=3, cost="absolute"),
        "numbered from 1": lambda: emitomo.read_pet("sinograms.hs", frame=0),
        "`start_deg`": lambda: emitomo.read_spect(
            "pinhole/orbit-1.hs", geometry=geometry, start_deg=20
        ),
    }.items():
        with pytest.warns(emitomo.EmitomoWarning, match=message):
            call()
