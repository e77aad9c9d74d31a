"""The JSON files of BIDS."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError

from .text import parse_number, read_json

# The keys that we read as numbers, in lower case. Some converters put their values in quotes.
_NUMBERS = (
    *("frametimesstart", "frameduration", "scanstart", "injectionstart", "scalefactor", "kvp"),
    *("imagedecaycorrectiontime", "decaycorrectionfactor", "decaycorrectiontime"),
    *("blooddecaycorrectiontime", "dispersionconstant", "blooddensity", "haematocrit"),
)


def sidecar(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """A file's fields, and where they are from. It inherits those of files with fewer entities."""
    name = path.stem if path.suffix.lower() == ".gz" else path.name
    stem = name.rpartition(".")[0]
    *entities, suffix = stem.split("_")
    above = list(path.absolute().parents)[:4]
    root = next((n for n, up in enumerate(above) if (up / "dataset_description.json").exists()), 0)
    files, fields = [], dict[str, Any]()
    for folder in above[root::-1]:
        found = folder.glob("*.[jJ][sS][oO][nN]")
        for file in sorted(found, key=lambda each: (len(each.name), each.name)):
            *own, last = file.stem.split("_")
            inherited = last == suffix in ("pet", "blood") and set(own) <= set(entities)
            if inherited or (file.stem == stem and folder == above[0]):
                with read_json(file, 1) as content:
                    fields |= content
                files.append(file)
    return fields | {k: _unquoted(v) for k, v in fields.items() if k.lower() in _NUMBERS}, files


def _unquoted(value: Any) -> Any:
    if isinstance(value, list):
        return [_unquoted(each) if isinstance(each, str) else each for each in value]
    with suppress(InputError):  # whoever reads the key says what is wrong with it
        return parse_number(value, "it") if isinstance(value, str) else value
    return value
