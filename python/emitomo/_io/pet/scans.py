"""PET scans in any format."""

import math
import re
from pathlib import Path
from typing import Any, Literal

import numpy as np

from emitomo._core.arrays import Floats, format_shape, positive_integer, real_array
from emitomo._core.axes import DEFAULT_AXES
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.machine import require_memory
from emitomo._io import npy
from emitomo._io.geometry.pet_scanner import read_scanner
from emitomo._io.interfile import pet_frames as interfile_pet_frames
from emitomo._io.interfile import pet_header as interfile_pet
from emitomo._io.interfile import pet_model as interfile_pet_model
from emitomo._io.interfile import sinograms as interfile_sinograms
from emitomo._io.interfile.header import Header
from emitomo._io.interfile.pet_fields import FIELDS
from emitomo._io.interfile.time_bins import read_timing
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.listmode.files import open_events
from emitomo._io.text import DAMAGE, PathLike, naming
from emitomo._io.timing_wish import TimingWish
from emitomo._pet.acquisition import with_exam
from emitomo._pet.layout import SinogramLayout, changed_layout
from emitomo._pet.list_mode import ListModeScan
from emitomo._pet.scan import PetScan
from emitomo._pet.scanner import RingScanner, Scanner
from emitomo._pet.time_of_flight import TimeOfFlight

# The files that place each crystal come from right-handed frames, and STIR's is left-handed.
_CRYSTAL_AXES = "LPS"


def read_pet(
    path: PathLike,
    *,
    scanner: PathLike | Scanner | None = None,
    frame: int | None = None,
    summed: bool | None = None,
    time_of_flight: TimeOfFlight | Literal[False] | None = None,
    tof_resolution_ps: float | None = None,
    **terms: Any,
) -> PetScan | ListModeScan:
    """Read PET sinograms or list-mode events.

    Events stay in their file, and are read in chunks when they are needed.

    Args:
        path: Interfile from STIR or Siemens, PETSIRD, SAFIR, GATE's ROOT file or STIR's header for
            it, a table of events, or a bare array of sinograms in .npy or .mat.
        scanner: A scanner, or anything that `read_scanner` takes, for a file that names none.
        frame: Which frame to read, counted from 1, if the sinograms have several.
        summed: Whether each bin adds up its pairs of crystals, as for `PetScan`. By default the
            header or the counts decide.
        time_of_flight: A `TimeOfFlight`, for a file that does not describe its time bins. False
            adds the time bins up.
        tof_resolution_ps: The timing resolution as a FWHM in ps, in place of the file's or the
            scanner's.
        **terms: Arguments of `PetAcquisition`, such as `mu` and `normalisation`. They override the
            file.

    Returns:
        A `PetScan` for sinograms, or a `ListModeScan` for events.

    Example:
        >>> scan = emitomo.read_pet("sinograms.hs", mu=emitomo.read_image("mu.nii.gz"))
        >>> scan.counts.shape
        (24, 9, 47)
    """
    path, given = Path(path), {name: value for name, value in terms.items() if value is not None}
    if scanner is not None and not isinstance(scanner, Scanner):
        scanner = read_scanner(scanner)
    kind = kind_of(path, otherwise=Kind.TABLE)
    wish = TimingWish.of(time_of_flight, tof_resolution_ps)
    with naming(path):
        header = Header(path) if kind is Kind.INTERFILE else None
        if header and header.is_for_gate():
            kind = Kind.ROOT
        elif header and (header.holds_image() or not header.is_pet()):
            raise InputError("holds no PET sinograms or list mode")
        is_binned = kind is Kind.INTERFILE and header and not interfile_pet.is_list_mode(header)
        if is_binned or kind in (Kind.NPY, Kind.MATLAB):
            scan = _read_sinograms(path, header, _rings(scanner), frame, summed, given, wish)
            wish.warn_if_idle(path, scan.layout.time_of_flight)
            return with_exam(scan, interfile_pet_frames.read_exam(header))
        if summed is not None or frame not in (None, 1):
            warn(f"{path} is list mode, to which `frame` and `summed` do not apply")
        events, scanner, stated = open_events(path, kind, header, scanner, given, wish)
        if scanner is None:
            raise GeometryError(
                "does not describe its scanner; give `scanner`, which may be a `CrystalScanner`"
            )
        wish.warn_if_idle(path, timing := stated.pop("time_of_flight", None))
        terms = _terms(path, stated, given, None if kind is Kind.ROOT else header)
        listed = ListModeScan(
            events, scanner, time_of_flight=False if wish.summed else timing, **terms
        )
        return with_exam(listed, interfile_pet_frames.read_exam(header))


def frame_count(path: Path) -> int:
    with naming(path):
        is_header = kind_of(path, otherwise=Kind.TABLE) is Kind.INTERFILE
        return interfile_pet.frame_count(Header(path)) if is_header else 1


def _rings(scanner: Scanner | None) -> RingScanner | None:
    if scanner is not None and not isinstance(scanner, RingScanner):
        raise GeometryError("needs a scanner of regular rings, and not a table of other crystals")
    return scanner


def _terms(
    path: Path, stated: dict[str, Any], given: dict[str, Any], header: Header | None
) -> dict[str, Any]:
    terms = {name: value for name, value in stated.items() if value is not None} | given
    if "axes" not in terms:
        terms["axes"] = DEFAULT_AXES if header else _CRYSTAL_AXES
        taken = "head first, supine" if header else "x, y and z as left, posterior and superior"
        warn(f"{path} gives no orientation; taking {taken} (`axes` overrides)")
    return terms


def _read_sinograms(
    path: Path,
    header: Header | None,
    scanner: RingScanner | None,
    frame: int | None,
    summed: bool | None,
    given: dict[str, Any],
    wish: TimingWish,
) -> PetScan:
    frames = interfile_pet.frame_count(header) if header else 1
    if frame is None and frames > 1:
        raise InputError(f"holds {frames} time frames; say which to read")
    if frame == 0:
        warn(f"{path}: frames are numbered from 1, so frame 0 is taken as frame 1")
    if (frame := positive_integer(frame or 1, "frame")) > frames:
        raise InputError(f"has no frame {frame}; they run from 1 to {frames}")
    if header:
        counts, layout, terms = _read_interfile(header, scanner, frame, given, wish)
    else:
        (counts, layout), terms = _read_array(path, scanner), given
        if "axes" not in given:
            warn(f"{path} gives no orientation; taking head first, supine (`axes` overrides)")
    # The noise of a subtraction leaves a positive total.
    subtracted = bool(counts.min() < 0 < counts.sum(dtype=float))
    scan = PetScan(counts, layout, **{"precorrected": subtracted} | terms)
    if summed is None:
        summed = interfile_sinograms.bins_are_summed(header, counts, layout)
    if summed is None:
        warn(f"{path}: taking each plane as the sum of its ring pairs (`summed` overrides)")
    if frames > 1 and not counts.any():
        warn(f"{path}: frame {frame} holds no counts, so its zeros may mean 'not measured'")
    return scan.replace(summed=summed is not False)


def _read_interfile(
    header: Header, scanner: RingScanner | None, frame: int, given: dict[str, Any], wish: TimingWish
) -> tuple[Floats, SinogramLayout, dict[str, Any]]:
    header.review(FIELDS)
    interfile_pet_frames.warn_of_bed_travel(header)
    layout, order = interfile_pet.read_layout(header, scanner)
    timing = read_timing(header, layout.scanner.time_of_flight, wish)
    layout = changed_layout(layout, time_of_flight=timing)
    counts, delayeds = interfile_sinograms.read_sinograms(header, layout, order, frame)
    stated = interfile_pet.read_terms(header, frame, isotope=given.get("isotope"))
    stated |= interfile_pet_model.read_model(header, layout)
    interfile_pet_model.warn_if_overridden(stated.get("normalisation"), stated["background"], given)
    terms = {"delayeds": delayeds} | _terms(header.path, stated, given, header)
    interfile_pet_frames.undo_corrections(header, terms, counts, delayeds)
    if "centre_mm" not in terms:
        interfile_pet_frames.warn_of_bed_position(header)
    return counts, layout, terms


def _read_array(path: Path, scanner: RingScanner | None) -> tuple[Floats, SinogramLayout]:
    """Its layout is the one of the scanner that has its shape. One plane is a single ring."""
    from dataclasses import replace

    if scanner is None:
        raise GeometryError("is a bare array; give its scanner with `scanner`")
    counts = npy.read_array(path, planar=True) if npy.is_npy(path) else _read_matlab(path)
    if len(counts) == 1:
        counts, scanner = counts.swapaxes(0, 1), replace(scanner, rings=1, max_ring_difference=0)
    views, planes, bins = counts.shape
    half, spans = scanner.crystals_per_ring // 2, range(1, 2 * scanner.rings)
    tried = [{"span": span} for span in spans[::2]] + [{"span": 3, "max_ring_difference": 1}]
    for options in tried if half % views == 0 and bins < 2 * half else ():
        layout = SinogramLayout(scanner, mash=half // views, bins=bins, **options)  # type: ignore[arg-type]
        if layout.shape[1] == planes:
            return np.ascontiguousarray(counts), layout
    raise GeometryError(
        f"its {format_shape(counts.shape)} views, planes and bins do not fit the scanner, which "
        f"has {format_shape(SinogramLayout(scanner).shape)} at span 1"
    )


def _read_matlab(path: Path) -> Floats:
    """MATLAB's first index runs fastest, so it is the bin."""
    from scipy.io import matlab

    try:
        listed = matlab.whosmat(path)
        for _, shape, _ in listed:
            require_memory(12 * math.prod(shape), f"{path}: {format_shape(shape)} values")
        plain = [name for name, _, kind in listed if re.fullmatch(r"double|single|u?int\d+", kind)]
        arrays = [matlab.loadmat(path)[name] for name in plain if len(listed) == 1]
    except InputError:
        raise
    except (*DAMAGE, matlab.MatReadError, OSError) as error:
        raise InputError(
            f"is damaged, or is not a MATLAB file before version 7.3: {error}"
        ) from None
    if len(arrays) != 1 or np.ndim(arrays[0]) not in (2, 3):
        raise InputError("must hold one array: bins x views, or bins x planes x views")
    return np.array(real_array(arrays[0], "the array").T, np.float32, ndmin=3)
