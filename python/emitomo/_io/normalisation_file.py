"""A stored normalisation."""

from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError
from emitomo._io.geometry.pet_scanner import facts_of, from_facts, needs_version_2
from emitomo._pet.layout import SinogramLayout
from emitomo._pet.normalisation import ARRAYS, Normalisation

from . import archive
from .interfile.header import Header
from .interfile.siemens_normalisation import COUNT_KEY, read_components
from .kinds import Kind, kind_of
from .text import PathLike, naming, read_start

FORMAT_VERSION = 2  # for one with Siemens's components, gap rings or time of flight


def read_normalisation(path: PathLike) -> Normalisation:
    """Read the detector efficiencies of a PET scanner.

    Args:
        path: The .npz file that `Normalisation.save` wrote, or the header (.n.hdr) of a Siemens
            mMR's own file.

    Returns:
        A `Normalisation`.

    Example:
        >>> normalisation = emitomo.read_normalisation("normalisation.npz")
        >>> scan = emitomo.read_pet("sinograms.hs", normalisation=normalisation)
    """
    with naming(path := Path(path)):
        if read_start(path, 2) != b"PK" and kind_of(path, otherwise=Kind.TABLE) is Kind.INTERFILE:
            if COUNT_KEY not in (siemens := Header(path)):
                raise InputError(
                    "holds no components of a normalisation; a sinogram goes in as "
                    "`normalisation_factors` if it divides, or else as `multiplicative`"
                )
            return read_components(siemens)
    with archive.opened(path, "a normalisation", FORMAT_VERSION) as (header, arrays):
        return unpacked(header["normalisation"], arrays)


def write_normalisation(normalisation: Normalisation, path: PathLike) -> None:
    facts, arrays = packed(normalisation)
    archive.write(
        Path(path), {"format_version": version_for(normalisation), "normalisation": facts}, arrays
    )


def version_for(normalisation: Normalisation) -> int:
    is_newer = needs_version_2(normalisation.scanner) or normalisation.axial is not None
    return FORMAT_VERSION if is_newer else 1


def packed(normalisation: Normalisation) -> tuple[dict[str, Any], dict[str, Any]]:
    facts = {
        "scanner": facts_of(normalisation.scanner),
        "layout": normalisation.layout and layout_facts(normalisation.layout),
        "absolute": normalisation.absolute,
    }
    return facts, {name: getattr(normalisation, name) for name in ARRAYS}


def unpacked(facts: dict[str, Any], arrays: Any) -> Normalisation:
    return Normalisation(
        from_facts(facts["scanner"]),
        layout=facts["layout"] and layout_from(facts["layout"]),
        absolute=facts["absolute"],
        **{name: arrays.get(name) for name in ARRAYS},
    )


def layout_facts(layout: SinogramLayout) -> dict[str, Any]:
    facts = {name: getattr(layout, name) for name in ("segments", "mash", "bins", "bin_mm")}
    return facts | {"scanner": facts_of(layout.scanner)}


def layout_from(facts: dict[str, Any]) -> SinogramLayout:
    return SinogramLayout(from_facts(facts.pop("scanner")), **facts)  # type: ignore[arg-type]
