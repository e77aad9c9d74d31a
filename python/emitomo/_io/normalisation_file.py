"""A stored normalisation."""

from pathlib import Path
from typing import Any

from emitomo._io.geometry.pet_scanner import facts_of, from_facts
from emitomo._pet.layout import SinogramLayout
from emitomo._pet.normalisation import Normalisation

from . import archive
from .text import PathLike

FORMAT_VERSION = 1
_ARRAYS = ("crystals", "radial", "bins")


def read_normalisation(path: PathLike) -> Normalisation:
    """Read what `Normalisation.save` wrote."""
    with archive.opened(Path(path), "a normalisation", FORMAT_VERSION) as (header, arrays):
        return unpacked(header["normalisation"], arrays)


def write_normalisation(normalisation: Normalisation, path: PathLike) -> None:
    facts, arrays = packed(normalisation)
    archive.write(Path(path), {"format_version": FORMAT_VERSION, "normalisation": facts}, arrays)


def packed(normalisation: Normalisation) -> tuple[dict[str, Any], dict[str, Any]]:
    facts = {
        "scanner": facts_of(normalisation.scanner),
        "layout": normalisation.layout and layout_facts(normalisation.layout),
        "absolute": normalisation.absolute,
    }
    return facts, {name: getattr(normalisation, name) for name in _ARRAYS}


def unpacked(facts: dict[str, Any], arrays: Any) -> Normalisation:
    return Normalisation(
        from_facts(facts["scanner"]),
        layout=facts["layout"] and layout_from(facts["layout"]),
        absolute=facts["absolute"],
        **{name: arrays.get(name) for name in _ARRAYS},
    )


def layout_facts(layout: SinogramLayout) -> dict[str, Any]:
    facts = {name: getattr(layout, name) for name in ("segments", "mash", "bins", "bin_mm")}
    return facts | {"scanner": facts_of(layout.scanner)}


def layout_from(facts: dict[str, Any]) -> SinogramLayout:
    return SinogramLayout(from_facts(facts.pop("scanner")), **facts)  # type: ignore[arg-type]
