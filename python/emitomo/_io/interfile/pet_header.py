"""What a PET header of STIR or Siemens says of the scanner, the sinograms and the times."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._pet.layout import SinogramLayout
from emitomo._pet.scanner import RingScanner, preset

from .header import VERSION_KEY, Header, squeeze
from .time_bins import scanner_timing

SUMMED_KEY, DELAYEDS_KEY, GAPS_KEY = (
    "emitomo bins",
    "emitomo delayeds offset in bytes",
    "emitomo gap every",
)
RING_GAPS_KEY = "emitomo gap every ring"
WINDOW_KEYS = tuple(
    (f"energy window {end} level", f"energy window {end} level (keV)") for end in ("lower", "upper")
)
RESOLUTION_KEYS = "energy resolution", "reference energy (in keV)"
_MM_PER_CM = 10.0
_FEWEST_VIEWS_TO_STRETCH = 300  # so that the ring grows by a third of a percent at most
_GEOMETRY_KEY = "scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"


def is_list_mode(header: Header) -> bool:
    return "LM event and tag words format (bits)" in header


def read_scanner(header: Header) -> RingScanner:
    if squeeze(geometry := header.text(_GEOMETRY_KEY, "cylindrical")) != "cylindrical":
        raise InputError(
            f"the scanner geometry {geometry} is not supported in sinograms; reconstruct its list "
            "mode with `CrystalScanner`"
        )
    name = header.text(header.first_of("scanner type", "originating system"), "")
    known = preset(name)
    if header.from_siemens():
        return _siemens_scanner(header, known)
    timing = scanner_timing(header, known.time_of_flight if known else None)
    if "number of detectors per ring" not in header:
        if known:
            return replace(known, time_of_flight=timing)
        raise _unknown_scanner("number of detectors per ring", name)
    around = header.integer("number of detectors per ring")
    depth = header.number("average depth of interaction (cm)", 0.0)
    diameter_key = header.first_of("inner ring diameter (cm)", "ring diameter (cm)")
    if diameter_key not in header:
        if known and known.crystals_per_ring == around:
            offset = header.number("view offset (degrees)", known.view_offset_deg)
            return replace(known, view_offset_deg=offset, time_of_flight=timing)
        raise _unknown_scanner(diameter_key, name)
    diameter = header.length(diameter_key)
    bins = header.integer("maximum number of non-arc-corrected bins", 0, least=0)
    rings = header.integer("number of rings")
    ring_gaps = known.gap_every_ring if known and known.rings == rings else 0
    gaps = known.gap_every if known and known.crystals_per_ring == around else 0
    return RingScanner(
        name=name,
        rings=rings,
        crystals_per_ring=around,
        radius_mm=_MM_PER_CM * (diameter / 2 + depth),
        ring_pitch_mm=_MM_PER_CM * header.length("distance between rings (cm)"),
        view_offset_deg=header.number("view offset (degrees)", 0.0),
        bins=min(bins, around - 1),
        gap_every=header.integer(GAPS_KEY, gaps, least=0),
        gap_every_ring=header.integer(RING_GAPS_KEY, ring_gaps, least=0),
        time_of_flight=timing,
    )


def _unknown_scanner(key: str, name: str) -> InputError:
    named = f"its scanner, {name[:40]}, is not a preset" if name else "names no scanner"
    return InputError(f"gives no '{key}', and {named}; describe the scanner with `scanner`")


def _siemens_scanner(header: Header, known: RingScanner | None) -> RingScanner:
    rings, (views, bins) = header.integer("number of rings"), _siemens_sides(header)
    mmr = RingScanner.named("mMR")
    if known and (known == mmr or known.rings == rings):
        return known
    if (rings, 2 * views, bins) == (mmr.rings, mmr.crystals_per_ring, mmr.bins):
        return mmr
    if "gantry crystal radius (cm)" not in header:
        raise _unknown_scanner("gantry crystal radius (cm)", header.text("originating system", ""))
    radius = _MM_PER_CM * header.length("gantry crystal radius (cm)")
    mash = max(1, round(np.pi * radius / (_MM_PER_CM * header.length("bin size (cm)")) / 2 / views))
    warn(f"{header.path}: taking events at the crystals' faces, with no gaps (`scanner` overrides)")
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


def read_layout(
    header: Header, scanner: RingScanner | None = None
) -> tuple[SinogramLayout, list[int]]:
    """And the order of its segments in the file."""
    if scanner and (rings := header.integer("number of rings", scanner.rings)) != scanner.rings:
        raise GeometryError(f"has {rings} rings, and does not fit a scanner of {scanner.rings}")
    is_given, scanner = scanner is not None, scanner or read_scanner(header)
    if header.from_siemens():
        (views, bins), planes = _siemens_sides(header), header.integers("segment table")
        span, most = (
            header.integer("axial compression"),
            header.integer("maximum ring difference", least=0),
        )
        segments = siemens_segments(SinogramLayout(scanner, span=span, max_ring_difference=most))
    else:
        view_axis, plane_axis = (3, 2) if views_come_first(header) else (2, 3)
        views, bins = (
            header.integer(f"matrix size [{view_axis}]"),
            header.integer("matrix size [1]"),
        )
        planes = header.integers(f"matrix size [{plane_axis}]")
        ends = [
            header.integers(f"{end} ring difference per segment") for end in ("minimum", "maximum")
        ]
        if not len(ends[0]) == len(ends[1]) == header.integer("matrix size [4]"):
            raise InputError(
                "'matrix size [4]' and the ring differences give other numbers of segments"
            )
        segments = list(zip(*ends, strict=True))
    is_arc_corrected = any(map(means_arc_correction, applied_corrections(header)))
    if is_arc_corrected and not is_given and scanner.crystals_per_ring // 2 % views:
        # Such bins have no crystals, so STIR lets them have any number of views.
        scanner = replace(
            scanner, crystals_per_ring=2 * views, bins=min(scanner.bins, views), gap_every=0
        )
    elif scanner.crystals_per_ring // 2 % views:
        scanner = _with_whole_views(header, scanner, views)
    if (half := scanner.crystals_per_ring // 2) % views:
        raise GeometryError(f"its {views} views do not fit a scanner that has {half}")
    bin_mm = None
    if is_arc_corrected:
        keys = "effective central bin size (cm)", "default bin size (cm)", "bin size (cm)"
        if header.from_siemens() and header.first_of(*keys) not in header:
            bin_mm = header.pixel_mm(1)
        else:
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


def siemens_segments(layout: SinogramLayout) -> list[tuple[int, int]]:
    """As its files have them: 0, -1, +1, ..."""
    return sorted(layout.segments, key=lambda each: (abs(sum(each)), sum(each)))


def _with_whole_views(header: Header, scanner: RingScanner, views: int) -> RingScanner:
    """The Vision's 399 views are stored as 50. One more pair of crystals makes them divide."""
    half = scanner.crystals_per_ring // 2
    if (half + 1) % views or half < _FEWEST_VIEWS_TO_STRETCH:
        return scanner
    warn(
        f"{header.path}: {views} views do not divide the scanner's {half}; taking them as evenly "
        "spaced, and without the gaps between blocks, which a normalisation must then hold"
    )
    radius = scanner.radius_mm * (half + 1) / half  # so that the bins keep their width
    return replace(scanner, crystals_per_ring=2 * half + 2, radius_mm=radius, gap_every=0)


def views_come_first(header: Header) -> bool:
    return squeeze(header.text("matrix axis label [2]", "")) != "view"


def applied_corrections(header: Header) -> list[str]:
    listed = (each.strip() for each in re.split(r"[,{}]", header.text("applied corrections", "")))
    return [each for each in listed if squeeze(each) not in ("", "none")]


def means_arc_correction(correction: str) -> bool:
    return bool(re.search(r"(^|radial)-?arc", squeeze(correction)))


def frame_count(header: Header) -> int:
    return header.integer("number of time frames", 1, least=0) or 1


def read_terms(
    header: Header, frame: int = 1, *, isotope: str | Isotope | None = None
) -> dict[str, Any]:
    """What the header says of the isotope, the times and the position. `isotope` overrides."""

    def timed(key: str, frame: int) -> float:
        return header.number(header.first_of(f"{key} [{frame}]", key), 0.0)

    start_key, duration_key = "image relative start time (sec)", "image duration (sec)"
    start, seconds = timed(start_key, frame), timed(duration_key, frame)
    if frame > 1 and seconds and f"{start_key} [{frame}]" not in header:
        start = timed(start_key, 1) + sum(timed(duration_key, each) for each in range(1, frame))
        warn(f"{header.path} gives no '{start_key} [{frame}]'; taking frames without pauses")
    return {
        "isotope": isotope or _isotope(header),
        "seconds": seconds if 0 < seconds < 1e8 else None,  # templates have 1e9
        "start_seconds": start,
        "axes": header.axes(),
        **read_energies(header),
    }


def read_energies(header: Header) -> dict[str, Any]:
    """Those that it states. STIR writes -1 for the others."""
    low, high = (
        header.number(header.first_of(*(f"{key}{n}" for key in keys for n in (" [1]", ""))), 0.0)
        for keys in WINDOW_KEYS
    )
    resolution = header.number(RESOLUTION_KEYS[0], 0.0)
    resolution *= np.sqrt(max(header.number(RESOLUTION_KEYS[1], 511.0), 0) / 511 or 1)
    terms: dict[str, Any] = {"window_kev": (low, high)} if 0 <= low < high else {}
    return terms | ({"energy_resolution": float(resolution)} if 0 < resolution < 1 else {})


def _isotope(header: Header) -> Isotope | None:
    name = header.text(header.first_of("isotope name", "radionuclide name [1]"), "")
    life_key = header.first_of("isotope gamma halflife (sec)", "radionuclide halflife (sec) [1]")
    share_key = header.first_of("isotope branching factor", "radionuclide branching factor [1]")
    half_life, positrons = header.number(life_key, 0.0), header.number(share_key, 0.0)
    known = None
    with suppress(InputError):
        known = Isotope.named(name)
    if known and half_life > 0 and positrons > 0 and VERSION_KEY in header:
        if np.allclose((half_life, positrons), (known.half_life_s, known.positron_fraction)):
            return known
    elif known:
        for key, ours in ((life_key, known.half_life_s), (share_key, known.positron_fraction)):
            if (theirs := header.number(key, 0.0)) > 0 and abs(theirs - ours) > 0.03 * ours:
                warn(f"{header.path} has '{key}' = {theirs:g}; taking {known.name}'s {ours:g}")
        return known
    if half_life > 0 and positrons > 0:
        return Isotope(name or "unnamed", half_life_s=half_life, positron_fraction=positrons)
    if half_life > 0 or squeeze(name) not in ("", "unknown", "none"):
        warn(
            f"{header.path} gives no known isotope, nor both '{life_key}' and '{share_key}', so "
            "decay is not modelled (`isotope` overrides)"
        )
    return None
