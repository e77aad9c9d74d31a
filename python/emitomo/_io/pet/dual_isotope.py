"""The files of dual-isotope PET."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import as_floats, require_counts
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.isotopes import Isotope
from emitomo._dual.efficiency import GammaEfficiency
from emitomo._dual.normalisation import DualIsotopeNormalisation
from emitomo._dual.rates import RateCorrection
from emitomo._dual.scan import DualIsotopeScan, as_windows
from emitomo._io import archive, normalisation_file
from emitomo._io.interfile.header import Header
from emitomo._io.interfile.pet_writer import write_sinograms
from emitomo._io.interfile.spect import energy_windows
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.output import together
from emitomo._io.tables.text_table import TextTable
from emitomo._io.text import PathLike, naming

from .scans import read_pet

FORMAT_VERSION = 2  # only for detectors whose normalisation needs its own version 2
_CHANCE_KEY, _INCLUSIVE_KEY = "emitomo chance triples", "emitomo doubles include triples"
_SERIES = ("start_s", "duration_s", "doubles_cps", "triples_cps")


def read_dual_isotope(
    doubles: PathLike,
    triples: PathLike | Sequence[PathLike],
    *,
    windows_kev: Any = None,
    chance: Any = None,
    inclusive: bool | None = None,
    **options: Any,
) -> DualIsotopeScan:
    """Read the sinograms of doubles and of triples from a dual-isotope PET scan.

    The arguments override what the headers say.

    Args:
        doubles: The file of the pairs that came with no prompt gamma.
        triples: The file of the pairs that came with one, or a file for each energy window.
        windows_kev: Each window's threshold, or its (lowest, highest) energy, in keV.
        chance: For each window, the number of triples that unrelated photons make for each double.
        inclusive: Whether the doubles include the triples.
        **options: Other arguments of `read_pet`.

    Returns:
        A `DualIsotopeScan`, for `separate_tracers`.

    Example:
        >>> scan = emitomo.read_dual_isotope("mouse/doubles.hs", "mouse/triples.hs")
        >>> len(scan.triples)
        1
    """
    paths = [Path(each) for each in ([triples] if isinstance(triples, str | Path) else triples)]  # type: ignore[union-attr]
    first = read_pet(doubles, **options).sinograms()
    options |= {"axes": first.axes, "summed": first.summed}
    others = [read_pet(path, **options).sinograms() for path in paths]
    windows, chances, flags = zip(*map(_stated, paths), strict=True)
    if windows_kev is not None and all(windows) and as_windows(windows_kev) != as_windows(windows):
        warn(f"{paths[0]}: the windows given replace its {windows} keV, but sort nothing anew")
    if len(set(flags)) > 1 and inclusive is None:
        warn(f"{paths[0]}: the triples differ in '{_INCLUSIVE_KEY}'; taking it that they do")
    with naming(paths[0]):
        return DualIsotopeScan(
            first,
            others,
            windows_kev=(windows if all(windows) else None) if windows_kev is None else windows_kev,
            chance=chances if chance is None else chance,
            inclusive=any(flags) if inclusive is None else inclusive,
        )


def _stated(path: Path) -> tuple[tuple[float, float] | None, float, bool]:
    """Where a header has several energy windows, the gamma's is the highest."""
    if kind_of(path, otherwise=Kind.TABLE) is not Kind.INTERFILE:
        return None, 0.0, False
    with naming(path):
        header = Header(path)
        window = max((each[0] for each in energy_windows(header) if each), default=None)
        return window, header.number(_CHANCE_KEY, 0.0), bool(header.number(_INCLUSIVE_KEY, 0.0))


@together()
def write_scan(scan: DualIsotopeScan, folder: PathLike) -> None:
    write_sinograms(scan.doubles, Path(folder, "doubles.hs"))
    for number, triples in enumerate(scan.triples):
        low, high = scan.windows_kev[number] if scan.windows_kev else (None, None)
        lines: Any = [
            ("number of energy windows", low and 1),
            ("energy window lower level [1]", low),
            ("energy window upper level [1]", high),
            (_CHANCE_KEY, float(scan.chance[number])),
            (_INCLUSIVE_KEY, int(scan.inclusive)),
        ]
        name = f"triples-{number + 1}.hs" if len(scan.triples) > 1 else "triples.hs"
        write_sinograms(triples, Path(folder, name), lines)


def read_decay_series(path: Path, isotope: str | Isotope | None) -> RateCorrection:
    starts, seconds, doubles, triples = TextTable.with_columns(path, _SERIES).numbers(_SERIES).T
    with naming(path):
        if isotope is None:
            raise InputError("a decay series needs its isotope (`isotope`)")
        return RateCorrection.from_rates(starts, seconds, doubles, triples, isotope)


def write_normalisation(normalisation: DualIsotopeNormalisation, path: PathLike) -> None:
    detectors, arrays, gammas = None, dict[str, Any](), []
    if normalisation.detectors:
        detectors, arrays = normalisation_file.packed(normalisation.detectors)
    for number, each in enumerate(normalisation.gammas):
        arrays |= {f"voxels_{number}": each.voxels, f"bins_{number}": each.bins}
        isotope = each.isotope and asdict(each.isotope)
        gammas.append({"affine": each.grid.affine, "isotope": isotope, "rates_cps": each.rates_cps})
    facts = {
        "gammas": gammas,
        "layout": normalisation_file.layout_facts(normalisation.layout),
        "windows_kev": normalisation.windows_kev,
        "inclusive": normalisation.inclusive,
        "detectors": detectors,
        "rates": normalisation.rates and asdict(normalisation.rates),
    }
    version = (
        normalisation_file.version_for(normalisation.detectors) if normalisation.detectors else 1
    )
    archive.write(Path(path), {"format_version": version, "dual_isotope": facts}, arrays)


def read_dual_isotope_normalisation(path: PathLike) -> DualIsotopeNormalisation:
    """Read a normalisation for dual-isotope PET.

    Args:
        path: The .npz file that `DualIsotopeNormalisation.save` wrote.

    Returns:
        A `DualIsotopeNormalisation`, for `separate_tracers`.

    Example:
        >>> len(emitomo.read_dual_isotope_normalisation("dual-normalisation.npz").gammas)
        1
    """
    what = "a dual-isotope normalisation"
    with archive.opened(Path(path), what, FORMAT_VERSION) as (header, arrays):
        facts = header["dual_isotope"]
        layout, gammas = normalisation_file.layout_from(facts["layout"]), []
        for number, each in enumerate(facts["gammas"]):
            stored, windows = arrays[f"voxels_{number}"], len(facts["gammas"])
            grid = Grid(np.shape(stored)[1:], each["affine"])
            voxels = as_floats(stored, "its voxels", (windows, *grid.shape))
            bins = as_floats(arrays[f"bins_{number}"], "its bins", (windows, *layout.shape))
            for values in (voxels, bins):
                require_counts(values, "its efficiency")
            isotope = each["isotope"] and Isotope(**each["isotope"])
            rates = each["rates_cps"] and tuple(map(float, each["rates_cps"]))
            gammas.append(GammaEfficiency(voxels, grid, bins, isotope, rates))
        return DualIsotopeNormalisation(
            gammas=tuple(gammas),
            layout=layout,
            windows_kev=facts["windows_kev"] and as_windows(facts["windows_kev"]),
            inclusive=bool(facts["inclusive"]),
            detectors=facts["detectors"]
            and normalisation_file.unpacked(facts["detectors"], arrays),
            rates=facts["rates"] and RateCorrection(**facts["rates"]),
        )
