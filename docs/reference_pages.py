"""Writes the pages of the reference, from the public names and the command line's parser."""

import argparse
import os
import textwrap
from pathlib import Path

import emitomo
import emitomo.torch
from emitomo._cli.main import build_parser
from emitomo._cli.options import actions_of

# By the package in which a name is defined.
TOPICS = {
    "_io": "Files",
    "_core": "Images, models and errors",
    "_recon": "Reconstruction",
    "_analytic": "Reconstruction",
    "priors": "Priors",
    "_spect": "SPECT",
    "_pet": "PET",
    "_dual": "Dual-isotope PET",
    "_oxygen": "Oxygen-15",
    "_registration": "Registration",
    "_activation": "Activation studies",
    "simulate": "Simulation",
    "_demo": "Simulation",
    "_plot": "Figures and reports",
    "torch": "PyTorch",
}
_EXAMPLES = (
    "two_orbits pinhole_calibration therapy_spect_ct cluster_run pet_algorithms tof_pet_scatter "
    "dual_isotope dual_tracer_oxygen activation_study own_scanner own_prior own_mlem train_network"
)


def example_order(name: str) -> int:
    return (_EXAMPLES + f" {Path(name).stem}").split().index(Path(name).stem)


def write_all(folder: Path) -> None:
    pages = {"commands": _commands()}
    for number, (topic, names) in enumerate(_names_by_topic().items()):
        listed = "".join(f"   {name}\n" for name in names)
        entries = [_entry(name, value) for name, value in names.items()]
        summary = f".. autosummary::\n   :signatures: none\n\n{listed}"
        pages[f"python-{number:02}"] = "\n".join([_title(topic, "="), summary, *entries])
    folder.mkdir(exist_ok=True)
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(text, "utf-8")


def _names_by_topic() -> dict[str, dict[str, object]]:
    topics: dict[str, dict[str, object]] = {topic: {} for topic in TOPICS.values()}
    for module in (emitomo, emitomo.priors, emitomo.simulate, emitomo.torch):
        for name in sorted(set(module.__all__) - {"priors", "simulate"}, key=str.lower):
            value = getattr(module, name)
            topics[TOPICS[value.__module__.split(".")[1]]][f"{module.__name__}.{name}"] = value
    return topics


def _entry(name: str, value: object) -> str:
    if not isinstance(value, type):
        return f".. autofunction:: {name}\n"
    if issubclass(value, Exception):
        return f".. autoexception:: {name}\n"
    return f".. autoclass:: {name}\n   :members:\n   :inherited-members: float\n"


def _commands() -> str:
    os.environ["COLUMNS"] = "90"
    (commands,) = (a for a in actions_of(build_parser()) if isinstance(a.choices, dict))
    parts = [_title("Every option", "=")]
    for name, parser in commands.choices.items():
        text = textwrap.indent(argparse.ArgumentParser.format_help(parser), "   ")
        parts += [_title(f"emitomo {name}", "-"), f".. code-block:: text\n\n{text}"]
    return "\n".join(parts)


def _title(text: str, rule: str) -> str:
    return f"{text}\n{rule * len(text)}\n"
