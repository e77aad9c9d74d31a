"""PET Interfile, as STIR and Siemens write it."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from emitomo._core.arrays import Floats
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._pet.gains import pairs_per_plane
from emitomo._pet.layout import SinogramLayout
from emitomo._pet.scanner import RingScanner, preset

from .interfile_data import RawData
from .interfile_header import Header, squeeze
from .text import parse_integer

SUMMED_KEY, DELAYEDS_KEY, GAPS_KEY = (
    "emitomo bins",
    "emitomo delayeds offset in bytes",
    "emitomo gap every",
)
_MM_PER_CM = 10.0
_GEOMETRY_KEY = "scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"


def is_pet(header: Header) -> bool:
    names = {squeeze(header.text(key, "")) for key in ("imaging modality", "type of data")}
    return bool(names & {"pet", "pt"}) or "PET data type" in header


def is_list_mode(header: Header) -> bool:
    return "LM event and tag words format (bits)" in header


def _from_siemens(header: Header) -> bool:
    return "axial compression" in header


def read_scanner(header: Header) -> RingScanner:
    if squeeze(geometry := header.text(_GEOMETRY_KEY, "cylindrical")) != "cylindrical":
        raise InputError(
            f"the scanner geometry {geometry} is not supported in sinograms; reconstruct its list "
            "mode with --crystals"
        )
    name = header.text(header.first_of("scanner type", "originating system"), "")
    known = preset(name)
    if _from_siemens(header):
        return _siemens_scanner(header, known)
    if "number of detectors per ring" not in header:
        if known:
            return known
        raise InputError(
            "gives no 'number of detectors per ring' or known scanner (--scanner overrides)"
        )
    around = header.integer("number of detectors per ring")
    depth = header.number("average depth of interaction (cm)", 0.0)
    diameter = header.length(header.first_of("inner ring diameter (cm)", "ring diameter (cm)"))
    bins = header.integer("maximum number of non-arc-corrected bins", 0, least=0)
    return RingScanner(
        name=name,
        rings=header.integer("number of rings"),
        crystals_per_ring=around,
        radius_mm=_MM_PER_CM * (diameter / 2 + depth),
        ring_pitch_mm=_MM_PER_CM * header.length("distance between rings (cm)"),
        view_offset_deg=header.number("view offset (degrees)", 0.0),
        bins=min(bins, around - 1),
        gap_every=header.integer(GAPS_KEY, known.gap_every if known else 0, least=0),
    )


def _siemens_scanner(header: Header, known: RingScanner | None) -> RingScanner:
    rings, (views, bins) = header.integer("number of rings"), _siemens_sides(header)
    mmr = RingScanner.named("mMR")
    if known or (rings, 2 * views, bins) == (mmr.rings, mmr.crystals_per_ring, mmr.bins):
        return known or mmr
    if "gantry crystal radius (cm)" not in header:
        raise InputError(
            "gives no 'gantry crystal radius (cm)' or known scanner (--scanner overrides)"
        )
    radius = _MM_PER_CM * header.length("gantry crystal radius (cm)")
    mash = max(1, round(np.pi * radius / (_MM_PER_CM * header.length("bin size (cm)")) / 2 / views))
    warn(f"{header.path}: taking events at the crystals' faces, with no gaps (--scanner overrides)")
    return RingScanner(
        rings=rings,
        crystals_per_ring=2 * views * mash,
        radius_mm=radius,
        ring_pitch_mm=_MM_PER_CM * header.length("distance between rings (cm)"),
        bins=bins,
        max_ring_difference=header.integer("maximum ring difference", least=0),
    )


def _siemens_sides(header: Header) -> tuple[int, int]:
    """Views and bins."""
    keys = (
        ("number of views", "number of projections")
        if is_list_mode(header)
        else ("matrix size [2]", "matrix size [1]")
    )
    return header.integer(keys[0]), header.integer(keys[1])


def _integers(header: Header, key: str) -> list[int]:
    parts = re.findall(r"[^,{}\s]+", header.text(key))
    return [parse_integer(part, f"'{key}'", least=-(10**6)) for part in parts]


def read_layout(
    header: Header, scanner: RingScanner | None = None
) -> tuple[SinogramLayout, list[int]]:
    """And the order of its segments in the file."""
    if scanner and (rings := header.integer("number of rings", scanner.rings)) != scanner.rings:
        raise GeometryError(f"has {rings} rings, and does not fit a scanner of {scanner.rings}")
    scanner = scanner or read_scanner(header)
    if _from_siemens(header):
        (views, bins), planes = _siemens_sides(header), _integers(header, "segment table")
        span, most = (
            header.integer("axial compression"),
            header.integer("maximum ring difference", least=0),
        )
        rising = SinogramLayout(scanner, span=span, max_ring_difference=most).segments
        segments = sorted(rising, key=lambda each: (abs(sum(each)), sum(each)))
    else:
        view_axis, plane_axis = (3, 2) if _views_come_first(header) else (2, 3)
        views, bins = (
            header.integer(f"matrix size [{view_axis}]"),
            header.integer("matrix size [1]"),
        )
        planes = _integers(header, f"matrix size [{plane_axis}]")
        ends = [
            _integers(header, f"{end} ring difference per segment")
            for end in ("minimum", "maximum")
        ]
        if not len(ends[0]) == len(ends[1]) == header.integer("matrix size [4]"):
            raise InputError(
                "'matrix size [4]' and the ring differences give other numbers of segments"
            )
        segments = list(zip(*ends, strict=True))
    if (half := scanner.crystals_per_ring // 2) % views:
        raise GeometryError(f"its {views} views do not fit a scanner that has {half}")
    bin_mm = None
    if "arccorrect" in squeeze(header.text("applied corrections", "")):
        keys = "effective central bin size (cm)", "default bin size (cm)", "bin size (cm)"
        bin_mm = _MM_PER_CM * header.length(header.first_of(*keys))
    elif scanner.bins < bins < 2 * half:
        scanner = replace(scanner, bins=bins)
    layout = SinogramLayout(
        scanner, segments=sorted(segments), mash=half // views, bins=bins, bin_mm=bin_mm
    )
    order = [layout.segments.index(each) for each in segments]
    fitting = np.take(layout.segment_planes, order).tolist()
    # In list mode, the table may be that of the sinograms which the scanner would make.
    if planes != fitting and not is_list_mode(header):
        raise GeometryError(
            f"its segments of {str(planes)[:40]} planes do not fit a scanner of {scanner.rings} "
            f"rings, where they have {str(fitting)[:40]}"
        )
    return layout, order


def _views_come_first(header: Header) -> bool:
    return squeeze(header.text("matrix axis label [2]", "")) != "view"


def time_bins(header: Header) -> int:
    return (
        header.integer(header.first_of("matrix size [5]", "number of TOF time bins"), 1, least=0)
        or 1
    )


def frame_count(header: Header) -> int:
    return header.integer("number of time frames", 1, least=0) or 1


def read_terms(header: Header, frame: int = 1) -> dict[str, Any]:
    """What the header says of the isotope, the times and the patient's position."""

    def timed(key: str) -> float:
        return header.number(header.first_of(f"{key} [{frame}]", key), 0.0)

    name = header.text(header.first_of("isotope name", "radionuclide name [1]"), "")
    half_life = header.number(
        header.first_of("isotope gamma halflife (sec)", "radionuclide halflife (sec) [1]"), 0.0
    )
    positrons = header.number(
        header.first_of("isotope branching factor", "radionuclide branching factor [1]"), 0.0
    )
    isotope = None
    if half_life > 0 and positrons > 0:
        isotope = Isotope(name or "unnamed", half_life_s=half_life, positron_fraction=positrons)
    with suppress(InputError):
        isotope = Isotope.named(name)
    seconds = timed("image duration (sec)")
    return {
        "isotope": isotope,
        "seconds": seconds if 0 < seconds < 1e8 else None,  # templates have 1e9
        "start_seconds": timed("image relative start time (sec)"),
        "axes": header.axes(),
    }


def read_sinograms(
    header: Header, layout: SinogramLayout, order: list[int], frame: int
) -> tuple[Floats, Floats | None]:
    """The prompts, summed over any time bins, and the delayeds."""
    size, times = math.prod(layout.shape), time_bins(header)
    if times > 1:
        warn(f"{header.path}: time of flight is not used, so its {times} time bins are summed")
    applied = re.split(r"[,{}]", squeeze(header.text("applied corrections", "")))
    if others := [each for each in applied if each not in ("", "none") and "arc" not in each]:
        warn(f"{header.path} is corrected for {', '.join(others)} already; do not correct it again")
    has_randoms = squeeze(header.text("scan data type description [2]", "")) in (
        "randoms",
        "delayeds",
    )
    randoms_key = "data offset in bytes [2]" if has_randoms else DELAYEDS_KEY
    parts = frame_count(header) * times + (randoms_key in header)
    counts = header.read_data((size,), part=(frame - 1) * times, parts=parts)
    for part in range((frame - 1) * times + 1, frame * times):
        counts += header.read_data((size,), part=part, parts=parts)
    counts = _arranged(header, counts, layout, order)
    if randoms_key not in header:
        return counts, None
    delayeds = RawData(header).read((size,), header.integer(randoms_key))
    return counts, _arranged(header, delayeds, layout, order)


def _arranged(header: Header, flat: Floats, layout: SinogramLayout, order: list[int]) -> Floats:
    (views, _, bins), planes = layout.shape, layout.segment_planes
    sinograms, start = np.empty(layout.shape, np.float32), 0
    by_view = not _from_siemens(header) and _views_come_first(header)
    for segment in order:
        first, count = sum(planes[:segment]), planes[segment]
        stored, start = flat[start : start + views * count * bins], start + views * count * bins
        sinograms[:, first : first + count] = (
            stored.reshape(views, count, bins)
            if by_view
            else stored.reshape(count, views, bins).swapaxes(0, 1)
        )
    return sinograms


def bins_are_summed(header: Header | None, counts: Floats, layout: SinogramLayout) -> bool | None:
    """A scanner adds up the ring pairs of a plane, and a projector's output does not.

    Planes then alternate as their numbers of pairs do. None means that the counts do not tell.
    """
    if header is not None and (SUMMED_KEY in header or _from_siemens(header)):
        return header.keyword(SUMMED_KEY, {"summed": True, "averaged": False}, "summed")
    totals, pairs = counts.sum(axis=2).sum(axis=0, dtype=float), pairs_per_plane(layout)
    segments = np.repeat(np.arange(len(layout.segments)), layout.segment_planes)
    weights = np.minimum(np.minimum(totals[:-2], totals[2:]), totals[1:-1]) * (
        segments[:-2] == segments[2:]
    )
    measured, expected = (np.diff(np.log(np.maximum(each, 1e-30)), 2) for each in (totals, pairs))
    if not (spread := (weights * expected**2).sum()):
        return not layout.bin_mm if pairs.max() == 1 else None
    likeness = (weights * measured * expected).sum() / spread
    return None if 0.3 < likeness < 0.7 else bool(likeness >= 0.7)
