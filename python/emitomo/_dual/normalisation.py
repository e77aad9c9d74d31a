"""All that dual-isotope PET needs to know of a scanner."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from emitomo._core.assignment import immutable
from emitomo._core.errors import GeometryError, InputError
from emitomo._core.saving import writer_of
from emitomo._pet.layout import SinogramLayout
from emitomo._pet.normalisation import Normalisation, describe, require_fit
from emitomo._pet.scanner import same_crystals

from .efficiency import GammaEfficiency, measure
from .rates import RateCorrection
from .scan import NO_LIMIT_KEV, DualIsotopeScan, Windows, require_same_lines


@immutable
@dataclass(frozen=True, kw_only=True, eq=False)
class DualIsotopeNormalisation:
    """How well a scanner detects the prompt gammas that tell PET tracers apart.

    Make one with `from_cylinders`, or read one with `read_dual_isotope_normalisation`.

    Attributes:
        gammas: The efficiency of detecting the gamma, for each tracer that emits one.
        layout: The layout of the sinograms that it was measured with.
        windows_kev: The (lowest, highest) energy of each gamma window in keV, or None if they are
            not known.
        inclusive: Whether the doubles included the triples.
        detectors: The efficiencies of the PET crystals as a `Normalisation`, or None.
        rates: The `RateCorrection` for dead time, or None.

    Example:
        >>> cylinder = emitomo.read_dual_isotope("cylinder/doubles.hs", "cylinder/triples.hs")
        >>> normalisation = emitomo.DualIsotopeNormalisation.from_cylinders(cylinder)
        >>> normalisation.save("gammas.npz")
    """

    gammas: tuple[GammaEfficiency, ...]
    layout: SinogramLayout
    windows_kev: Windows | None
    inclusive: bool
    detectors: Normalisation | None = None
    rates: RateCorrection | None = None

    @classmethod
    def from_cylinders(
        cls,
        cylinders: DualIsotopeScan | Sequence[DualIsotopeScan],
        *,
        detectors: Normalisation | None = None,
        rates: RateCorrection | None = None,
        threads: int | None = None,
        comm: Any = None,
    ) -> "DualIsotopeNormalisation":
        """Measure the efficiencies from scans of wide, uniform cylinders.

        Args:
            cylinders: A scan for each tracer that emits a prompt gamma. Each needs as many energy
                windows as there are cylinders.
            detectors: The efficiencies of the PET crystals.
            rates: The correction for dead time.
            threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each
                core.
            comm: An mpi4py communicator, whose ranks all make the same call and share the work.
        """
        scans = list(cylinders) if isinstance(cylinders, Sequence) else [cylinders]
        if not scans or not all(isinstance(each, DualIsotopeScan) for each in scans):
            raise InputError("each cylinder must be a DualIsotopeScan")
        first = scans[0]
        if len(first.triples) != len(scans):
            raise InputError(
                f"{len(scans)} cylinders need as many energy windows, not {len(first.triples)}"
            )
        for each in scans:
            require_same_lines(each.doubles.layout, first.doubles.layout, "some counts", "others")
            require_same_sorting(each, first.windows_kev, len(scans), first.inclusive)
        if detectors is not None:
            require_fit(detectors, first.doubles.scanner)
        return cls(
            gammas=tuple(measure(each, threads=threads, comm=comm) for each in scans),
            layout=first.doubles.layout,
            windows_kev=first.windows_kev,
            inclusive=first.inclusive,
            detectors=detectors,
            rates=rates,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file, for `read_dual_isotope_normalisation`."""
        writer_of("DualIsotopeNormalisation")(self, path)


def require_same_sorting(
    scan: DualIsotopeScan, windows: Windows | None, count: int, inclusive: bool
) -> None:
    if len(scan.triples) != count:
        raise InputError(
            f"the normalisation has {count} energy windows, and the scan {len(scan.triples)}"
        )
    if windows and scan.windows_kev and windows != scan.windows_kev:
        raise InputError(
            f"the normalisation is for another energy window: {_text(windows)} keV, where the scan "
            f"has {_text(scan.windows_kev)} keV"
        )
    if inclusive != scan.inclusive:
        raise InputError("the doubles must hold the triples in all the scans, or in none")


def _text(windows: Windows) -> str:
    return ", ".join(f"{a:g}-{b:g}" if b < NO_LIMIT_KEV else f"over {a:g}" for a, b in windows)


def require_suited(normalisation: DualIsotopeNormalisation, scan: DualIsotopeScan) -> None:
    if not same_crystals(own := normalisation.layout.scanner, scan.doubles.scanner):
        raise GeometryError(
            f"the normalisation is of another scanner: {describe(own)}, where the scan has "
            f"{describe(scan.doubles.scanner)}"
        )
    require_same_sorting(
        scan, normalisation.windows_kev, len(normalisation.gammas), normalisation.inclusive
    )
