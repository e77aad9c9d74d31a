"""A planar acquisition as a scan of one view for each head, to calibrate with."""

from collections.abc import Sequence
from pathlib import Path

from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._io.interfile import spect as interfile_spect
from emitomo._io.interfile.header import Header, squeeze
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.projections import Projections
from emitomo._io.text import PathLike, naming
from emitomo._spect.camera import Detector, ParallelHoleCollimator
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.orbit import Orbit
from emitomo._spect.scan import SpectScan

from .exam import exam_facts
from .planar import read_planar
from .timing import scan_timing

# Through parallel holes, neither bears on the count rate.
_NOMINAL_RADIUS_MM, _NOMINAL_PIXEL_MM = 100.0, 1.0


def read_planar_scan(
    path: PathLike,
    *,
    energy_window: int | None = None,
    isotope: str | Isotope | None = None,
    view_seconds: float | None = None,
) -> SpectScan:
    """Read a static picture through parallel holes, for `measure_sensitivity`.

    Args:
        path: A DICOM NM, Interfile or .npy file.
        energy_window: Which window to read, counted from 1. By default it is the only one, or that
            of the photopeak.
        isotope: The radionuclide, as an `Isotope` or a name such as 'Tc-99m'. It overrides the
            file.
        view_seconds: How long the picture counted, in seconds. It overrides the file.

    Returns:
        A `SpectScan` with one view for each head.

    Example:
        >>> scan = emitomo.read_planar_scan("source.npy", isotope="Tc-99m", view_seconds=60)
        >>> scan.counts.shape
        (1, 31, 31)
    """
    path, nuclide = Path(path), Isotope.named(isotope) if isinstance(isotope, str) else isotope
    with naming(path):
        if not is_planar(path):
            raise InputError("is not a static planar picture")
        heads = _heads(path, energy_window, [kev for kev, _ in nuclide.lines] if nuclide else [])
        if (kind := heads[0].collimator.get("type", "parallel")) != "parallel":
            raise InputError(f"has a collimator of type {kind}, which needs a tomographic scan")
    timing = scan_timing(heads, [{} for _ in heads], nuclide, view_seconds)
    geometry = SpectGeometry(
        [Orbit.circular(1, radius_mm=_NOMINAL_RADIUS_MM) for _ in heads],
        ParallelHoleCollimator(),
        Detector(shape=heads[0].counts.shape[1:], pixel_mm=heads[0].pixel_mm or _NOMINAL_PIXEL_MM),
        heads=range(len(heads)),
    )
    scan = SpectScan(
        [each.counts[0] for each in heads],
        geometry,
        view_seconds=timing.view_seconds,
        start_seconds=timing.start_seconds,
        isotope=timing.isotope,
        decay_corrected=timing.decay_corrected,
        window_kev=heads[0].window_kev,
    )
    scan.record |= exam_facts(scan, heads)
    return scan


def is_planar(path: Path) -> bool:
    kind = kind_of(path)
    with naming(path):
        if kind is Kind.DICOM and path.is_file():
            from emitomo._io.dicom.spect import is_static

            return is_static(path)
        if kind is Kind.INTERFILE:
            return squeeze(Header(path).text("type of data", "")) == "static"
        return kind is Kind.NPY and len(read_planar(path)) <= 2


def _heads(path: Path, window: int | None, energies_kev: Sequence[float]) -> list[Projections]:
    if (kind := kind_of(path)) is Kind.DICOM:
        from emitomo._io.dicom.spect import read_static

        return read_static(path, window, energies_kev)
    if window not in (None, 1):
        raise InputError(f"has no energy window {window}")
    stated = interfile_spect.static_facts(Header(path)) if kind is Kind.INTERFILE else {}
    if len(pictures := read_planar(path)) > 1:
        warn(f"{path}: taking its {len(pictures)} pictures as those of as many heads")
    return [
        Projections(path=path, counts=each[None], head=head, **stated)
        for head, each in enumerate(pictures)
    ]
