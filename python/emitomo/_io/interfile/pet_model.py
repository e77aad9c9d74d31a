"""The terms of a PET scan's model, which emitomo keeps beside the counts in STIR's Interfile.

Arrays follow the counts in the data file, as little-endian float32 with the last index fastest.
"""

import re
from typing import Any

import numpy as np

from emitomo._core.acquisition import mean_background_of
from emitomo._core.arrays import Floats
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._io.text import parse_integer, parse_number
from emitomo._pet.layout import SinogramLayout, untimed
from emitomo._pet.normalisation import Normalisation, bin_efficiencies, normalisation_identity
from emitomo._pet.scan import PetScan, of_lines

from .data import RawData
from .header import Header, Lines

EXTENT_KEY = "emitomo data size in bytes"
_NUMBERS = {
    "dead_time_s": "emitomo dead time (sec)",
    "calibration_factor": "emitomo calibration factor",
}
_VECTORS = {"centre_mm": "emitomo centre (mm)", "resolution_mm": "emitomo resolution (mm)"}
_BLUR_KEY, _RANDOMS_KEY, _NORMALISATION_KEY = (
    "emitomo blur",
    "emitomo randoms",
    "emitomo normalisation",
)
_AFFINE_KEY = "emitomo attenuation affine"
_EFFICIENCIES = {
    "crystals": "crystal efficiencies",
    "radial": "radial efficiencies",
    "bins": "bin efficiencies",
}
_BACKGROUND, _ATTENUATION = "background", "attenuation"
# Rebinned efficiencies this close to the scanner's own say nothing more.
_ALIKE = 1e-3


def _array_keys(name: str) -> tuple[str, str]:
    return f"emitomo {name} offset in bytes", f"emitomo {name} shape"


KEYS = (
    *_NUMBERS.values(),
    *_VECTORS.values(),
    *(_BLUR_KEY, _RANDOMS_KEY, _NORMALISATION_KEY, _AFFINE_KEY, EXTENT_KEY),
    *(
        k
        for name in (*_EFFICIENCIES.values(), _BACKGROUND, _ATTENUATION)
        for k in _array_keys(name)
    ),
)


def stored_model(scan: PetScan, offset: int) -> tuple[Lines, list[Floats]]:
    """The lines of the terms that are not at their defaults, and arrays to write from `offset`."""
    lines: Lines = [(key, getattr(scan, name) or None) for name, key in _NUMBERS.items()]
    lines += [
        (_VECTORS["centre_mm"], scan.centre_mm.tolist() if scan.centre_mm.any() else None),
        (_BLUR_KEY, None if scan.blur else "no"),
        (_RANDOMS_KEY, None if scan.randoms == "smooth" else scan.randoms),
    ]
    if scan.resolution_mm is not None:
        lines.append((_VECTORS["resolution_mm"], scan.resolution_mm.tolist()))
    arrays = {_BACKGROUND: scan.background}
    if scan.lower_window or scan.background_frame or scan.scatter:
        arrays[_BACKGROUND] = mean_background_of(scan.replace(delayeds=None))
    layout = untimed(scan.layout)
    if (normalisation := scan.normalisation) and not _changes_nothing(normalisation, layout):
        lines.append((_NORMALISATION_KEY, "absolute" if normalisation.absolute else "relative"))
        arrays |= _efficiencies(normalisation, layout)
    if scan.mu is not None:
        lines.append((_AFFINE_KEY, scan.mu.grid.affine[:3].ravel().tolist()))
        arrays[_ATTENUATION] = scan.mu.data
    present = {name: array for name, array in arrays.items() if array is not None}
    for name, array in present.items():
        lines += zip(_array_keys(name), (offset, list(array.shape)), strict=True)
        offset += 4 * array.size
    lines.append((EXTENT_KEY, offset if present else None))
    return [line for line in lines if line[1] is not None], list(present.values())


def _efficiencies(normalisation: Normalisation, layout: SinogramLayout) -> dict[str, Floats | None]:
    """Factors for crystals stay small. Any other kind is worked out for each bin."""
    by_crystals = {"crystals efficiencies", "radial efficiencies"}
    if (
        normalisation_identity(normalisation).keys() <= by_crystals
        and normalisation.scanner == layout.scanner
    ):
        return {
            _EFFICIENCIES[name]: getattr(normalisation, name) for name in ("crystals", "radial")
        }
    return {_EFFICIENCIES["bins"]: _of_bins(normalisation, layout)}


def _of_bins(normalisation: Normalisation, layout: SinogramLayout) -> Floats:
    factors = bin_efficiencies(normalisation, layout, np.arange(layout.shape[0]))
    return np.broadcast_to(np.float32(1) if factors is None else factors, layout.shape)


def _changes_nothing(normalisation: Normalisation, layout: SinogramLayout) -> bool:
    if normalisation.absolute or normalisation.bins is None:
        return False
    ideal = _of_bins(Normalisation(layout.scanner), layout)
    pairs = zip(_of_bins(normalisation, layout), ideal, strict=True)
    return all(np.allclose(ours, plain, rtol=0, atol=_ALIKE) for ours, plain in pairs)


def read_model(header: Header, layout: SinogramLayout) -> dict[str, Any]:
    """Arguments of `PetScan`."""
    terms: dict[str, Any] = {n: header.number(key) for n, key in _NUMBERS.items() if key in header}
    terms |= {name: _numbers(header, key, 3) for name, key in _VECTORS.items() if key in header}
    terms["blur"] = header.keyword(_BLUR_KEY, {"yes": True, "no": False}, "yes")
    terms["randoms"] = header.text(_RANDOMS_KEY, "smooth").lower()
    background = _array(header, _BACKGROUND)
    terms["background"] = (
        background if background is None or layout.time_of_flight else of_lines(background)
    )
    if _NORMALISATION_KEY in header:
        factors = {name: _array(header, key) for name, key in _EFFICIENCIES.items()}
        terms["normalisation"] = Normalisation(
            layout.scanner,
            layout=None if factors["bins"] is None else layout,
            absolute=header.keyword(_NORMALISATION_KEY, {"absolute": True, "relative": False}, ""),
            **factors,
        )
    if (mu := _array(header, _ATTENUATION)) is not None:
        affine = np.reshape([*_numbers(header, _AFFINE_KEY, 12), 0, 0, 0, 1], (4, 4))
        terms["mu"] = Image(mu, Grid(mu.shape, affine), unit="1/mm")
    return terms


def warn_if_overridden(
    normalisation: Normalisation | None, background: Floats | None, terms: dict[str, Any]
) -> None:
    """Of `terms` that do not simply stand in for a file's own."""
    if terms.get("normalisation") and normalisation and normalisation.bins is not None:
        warn(
            "the normalisation replaces the efficiencies that the sinograms' file holds for each "
            "bin; if they were made coarser, normalise the original ones"
        )
    if background is not None and (terms.get("lower_window") or terms.get("background_frame")):
        warn("the sinograms' file holds a background already, to which the new one is added")


def _parts(header: Header, key: str, count: tuple[int, ...]) -> list[str]:
    if len(parts := re.findall(r"[^,{}\s]+", header.text(key))) not in count:
        raise InputError(f"'{key}' must list {count[-1]} numbers, not {len(parts)}")
    return parts


def _numbers(header: Header, key: str, count: int) -> list[float]:
    return [parse_number(part, f"'{key}'") for part in _parts(header, key, (count,))]


def _array(header: Header, name: str) -> Floats | None:
    offset_key, shape_key = _array_keys(name)
    if offset_key not in header:
        return None
    parts = _parts(header, shape_key, (1, 4, 3))
    sides = [parse_integer(part, f"'{shape_key}'", least=1) for part in parts]
    values = RawData(header).read_unscaled(tuple(sides), header.integer(offset_key))
    return values.astype(np.float32, copy=False)
