"""The JSON files of BIDS."""

from pathlib import Path
from typing import Any

from .text import read_json


def sidecar(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """A file's fields, and where they are from. It inherits those of files with fewer entities."""
    stem = path.name.removesuffix(".gz").rpartition(".")[0]
    *entities, suffix = stem.split("_")
    above = list(path.absolute().parents)[:4]
    root = next((n for n, up in enumerate(above) if (up / "dataset_description.json").exists()), 0)
    files, fields = [], dict[str, Any]()
    for folder in above[root::-1]:
        for file in sorted(folder.glob("*.json"), key=lambda each: len(each.name)):
            *own, last = file.stem.split("_")
            inherited = last == suffix in ("pet", "blood") and set(own) <= set(entities)
            if inherited or (file.stem == stem and folder == above[0]):
                with read_json(file, 1) as content:
                    fields |= content
                files.append(file)
    return fields, files
