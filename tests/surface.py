"""Everything public. Run as a script, this writes public.txt and fields.md."""

import importlib
import inspect
import pkgutil
import runpy
import sys
from functools import cached_property
from pathlib import Path
from unittest import mock

import emitomo
from emitomo._cli.main import build_parser
from emitomo._io.fields import FieldTable

PINNED = Path(__file__).with_name("public.txt")
FIELDS = Path(__file__).parent.parent / "docs" / "fields.md"
PACKAGES = ("priors", "simulate")


def _signature(function):
    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty)
        for name, each in signature.parameters.items()
        if name not in ("self", "cls") and not name.startswith("_")
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def _torch_names():
    """With a stand-in for PyTorch, which need not be installed."""
    with mock.patch.dict(sys.modules, torch=mock.MagicMock()):
        sys.modules.pop("emitomo.torch", None)
        names = runpy.run_module("emitomo.torch")
    return {f"torch.{name}": names[name] for name in names["__all__"]}


def _entries():
    """Each name, its object, and a line and the docstring for it and for each of its members."""
    named = {name: getattr(emitomo, name) for name in emitomo.__all__ if name not in PACKAGES}
    for package in PACKAGES:
        module = getattr(emitomo, package)
        named |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in (named | _torch_names()).items():
        if inspect.isclass(value) and issubclass(value, Exception):
            yield name, value, [(name, value.__doc__)]
            continue
        lines = [(name + _signature(value), inspect.getdoc(value))]
        for key, member in inspect.getmembers(value) if inspect.isclass(value) else ():
            if hasattr(float, key) and issubclass(value, float):
                continue  # Python's own
            if not key.startswith("_") and isinstance(member, property | cached_property):
                lines.append((f"{name}.{key}", inspect.getdoc(member)))
            elif not key.startswith("_") and inspect.isroutine(member):
                lines.append((f"{name}.{key}{_signature(member)}", inspect.getdoc(member)))
        yield name, value, lines


def options():
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from (
            (command, action) for action in parser._actions if action.default != "==SUPPRESS=="
        )


def public():
    lines = [line for *_, own in _entries() for line, _ in own]
    for command, action in options():
        words = ["emitomo", command, *(action.option_strings or [action.dest.upper()])]
        words += [f"nargs={action.nargs}"] * (action.nargs is not None)
        words += ["|".join(action.choices or ()), "required" * action.required]
        lines.append(" ".join(filter(None, words)))
    return "\n".join(sorted(lines)) + "\n"


def pinned():
    """The file only grows, so it has each signature that a name has had."""
    return "\n".join(sorted({*PINNED.read_text().splitlines(), *public().splitlines()})) + "\n"


def field_tables():
    modules = pkgutil.walk_packages(emitomo._io.__path__, "emitomo._io.")
    values = [v for each in modules for v in vars(importlib.import_module(each.name)).values()]
    return sorted({v for v in values if isinstance(v, FieldTable)}, key=lambda table: table.title)


def fields():
    parts = [
        "# Fields",
        "These are the fields of each format that bear on a value, a place or a time. One that is\n"
        "*warned of* or *refused* gets its message only if it is present and not neutral, as an "
        "offset\nof 0 is. `make reference` makes this page from the readers' own tables.",
    ]
    for table in field_tables():
        rows = [
            f"| `{'`, `'.join(field.names)}` | {field.handling} | {field.note} |"
            for field in table.fields
        ]
        parts += [f"## {table.title}", "\n".join(["| Field | Is | |", "|---|---|---|", *rows])]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    FIELDS.write_text(fields())
    PINNED.write_text(pinned())
