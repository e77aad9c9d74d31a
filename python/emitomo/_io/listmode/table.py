"""Events as a plain table, in .npy or text. docs/list-mode.md describes it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import real_array
from emitomo._core.errors import FileError, InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._io import npy
from emitomo._io.geometry.pet_scanner import facts_of, from_facts, needs_version_2, timing_from
from emitomo._io.output import staged, together
from emitomo._io.tables.columns import columns_of, warn_of_unread
from emitomo._io.tables.text_table import TextTable
from emitomo._io.text import PathLike, naming, read_json
from emitomo._io.timing_wish import TimingWish
from emitomo._pet.acquisition import duration_of, timing_of, totals_of
from emitomo._pet.event_frame import CHUNK
from emitomo._pet.event_source import EventSource, Timeline
from emitomo._pet.events import COLUMNS, Events, event_columns
from emitomo._pet.list_mode import ListModeScan, counted_fraction, frame_of
from emitomo._pet.scanner import Scanner
from emitomo._pet.time_of_flight import TimeOfFlight, timing_facts

from .table_fields import ARRAYS_KEY, FIELDS, MODEL_DEFAULTS, PLACE_AND_TIME
from .table_model import read_model, write_model
from .words import crystal_numbers

FORMAT_VERSION = 2

_NUMBERED = ("crystal_a", "crystal_b")
_LABELLED = ("ring_a", "detector_a", "ring_b", "detector_b")
_KNOWN = (*COLUMNS, *_LABELLED, "layer_a", "layer_b")
_TERMS = (*PLACE_AND_TIME, *MODEL_DEFAULTS)
_NOT_HELD = {
    "lower_window": "lower window",
    "background_frame": "background frame",
    "scatter": "simulated scatter",
}


def _lacks(keys: Sequence[str]) -> list[str]:
    return min(([key for key in way if key not in keys] for way in (_NUMBERED, _LABELLED)), key=len)


class EventTable(EventSource):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.scanner: Scanner | None = None
        self._text = None if npy.is_npy(path) else TextTable(path, _lacks, known=_KNOWN)
        self._fields = [] if self._text else columns_of(self._records().dtype.names, _KNOWN)
        keys = self._text.keys if self._text else [each.key for each in self._fields]
        if missing := _lacks(keys):
            raise InputError(f"has no column {', '.join(missing)}")
        if unclear := [
            key for key in keys if key.split("_")[0] in ("time", "t") and "time_s" not in keys
        ]:
            raise InputError(f"has a column '{unclear[0]}'; give times in seconds, as 'time_s'")
        self.keys = [key for key in keys if key in _KNOWN]
        if twice := [key for key in self.keys if self.keys.count(key) > 1]:
            raise InputError(f"has two columns '{twice[0]}'")
        warn_of_unread(path, self._fields, _KNOWN)

    @staticmethod
    def fits(path: Path) -> bool:
        try:
            TextTable(path, _lacks)
        except InputError:
            return False
        return True

    def stated(self) -> dict[str, Any]:
        """The scanner and the terms in the file beside it, if there is one."""
        if not (path := npy.grid_path(self.path)).exists():
            return {}
        with read_json(path, FORMAT_VERSION) as content:
            FIELDS.warn_of_near_misses(path, content)
            stated = {key: content[key] for key in _TERMS if content.get(key) is not None}
            stated |= read_model(self.path) if content.get(ARRAYS_KEY) else {}
            if (timing := content.get("time_of_flight")) is not None:
                stated["time_of_flight"] = timing and timing_from(timing)
            if isotope := content.get("isotope"):
                stated["isotope"] = (
                    Isotope.named(isotope) if isinstance(isotope, str) else Isotope(**isotope)
                )
            return stated | (
                {"scanner": from_facts(content["scanner"])} if "scanner" in content else {}
            )

    def timing(
        self, stated: TimeOfFlight | Literal[False] | None, wish: TimingWish
    ) -> TimeOfFlight | Literal[False] | None:
        if "tof_ps" not in self.keys:
            return None
        if stated is False and not (wish.given or wish.fwhm_ps):
            return False
        spans = (float(np.abs(each["tof_ps"]).max(initial=0)) for each in self.columns())
        own = stated or getattr(self.scanner, "time_of_flight", None)
        return wish.for_unbinned(self.path, own, lambda: max(spans, default=0))

    def columns(self) -> Iterator[dict[str, NDArray[Any]]]:
        if self._text is not None:
            for numbers in self._text.chunks(
                self.keys, CHUNK // 4, blank=("gamma_kev", "gamma_ns")
            ):
                yield dict(zip(self.keys, numbers.T, strict=True))
            return
        records = self._records()
        with self.path.open("rb") as file:  # a map would hold every page that it has read
            file.seek(records.offset)
            for start in range(0, len(records), CHUNK):
                part = np.fromfile(file, records.dtype, min(CHUNK, len(records) - start))
                yield {
                    each.key: part[each.heading]
                    if each.scale() == 1
                    else real_array(part[each.heading], each.key) * np.float64(each.scale())
                    for each in self._fields
                    if each.key in _KNOWN
                }

    def __call__(self) -> Iterator[Events]:
        assert self.scanner is not None
        timeline = Timeline(self.path)
        with naming(self.path):
            for columns in self.columns():
                for end in "ab" if "crystal_a" not in columns or "crystal_b" not in columns else "":
                    labels = [
                        columns.get(f"{name}_{end}", 0 * columns["ring_a"])
                        for name in ("ring", "detector", "layer")
                    ]
                    if not all(
                        (np.abs(each) < 2**31).all() and not (each % 1).any() for each in labels
                    ):
                        raise InputError("rings, detectors and layers must be whole numbers")
                    columns[f"crystal_{end}"] = crystal_numbers(
                        self.scanner, *(each.astype(np.intp) for each in labels)
                    )
                events = Events(
                    **{key: np.ascontiguousarray(columns[key]) for key in COLUMNS if key in columns}
                )
                timeline.note_events(events.time_s)
                yield events
        self.timeline = timeline

    def _records(self) -> Any:
        records = npy.open_map(self.path)
        if records.ndim != 1 or not records.dtype.names:
            raise InputError("a table of events must be a structured array with one dimension")
        return records


def output_files(path: Path) -> list[Path]:
    if path.suffix.lower() != ".npy":
        raise FileError(f"{path}: the name of a table of events must end in .npy")
    return [path, npy.grid_path(path)]


@together()
def write_events(scan: ListModeScan, path: PathLike) -> None:
    path, beside = output_files(Path(path))
    isotope = scan.isotope and vars(scan.isotope)
    terms = {key: getattr(scan, key) for key in MODEL_DEFAULTS}
    model = {key: v for key, v in terms.items() if not np.array_equal(v, MODEL_DEFAULTS[key])}
    facts = {key: getattr(scan, key) for key in PLACE_AND_TIME} | {
        "seconds": _stored_seconds(scan),
        "isotope": isotope,
        "scanner": facts_of(scan.scanner),
    }
    if scan.normalisation is not None or scan.mu is not None:
        write_model(scan, path)
        model[ARRAYS_KEY] = True
    first = next(scan.chunks(), Events([], []))
    if first.tof_ps is not None:
        model["time_of_flight"] = timing_facts(timing_of(scan)) or scan.time_of_flight
    is_newer = model or needs_version_2(scan.scanner)
    kind = np.dtype([(name, COLUMNS[name]) for name in event_columns(first)])
    with staged(path) as staging:
        with staging.path_for(path).open("wb") as file:
            header = {
                "descr": kind.descr,
                "fortran_order": False,
                "shape": (sum(totals_of(scan)),),
            }
            np.lib.format.write_array_header_1_0(file, header)
            for part in scan.chunks():
                file.write(np.rec.fromarrays(list(event_columns(part).values()), kind).data)
        staging.write_json(
            beside, {"format_version": FORMAT_VERSION if is_newer else 1, **facts, **model}
        )
    _warn_of_left_out(scan, path)


def _stored_seconds(scan: ListModeScan) -> float | None:
    """None, where the last event marks the end."""
    seconds, last = duration_of(scan), frame_of(scan).totals()[2]
    return (
        None if scan.seconds is None and last and seconds == last - scan.start_seconds else seconds
    )


def _warn_of_left_out(scan: ListModeScan, path: Path) -> None:
    left = [name for key, name in _NOT_HELD.items() if getattr(scan, key) is not None]
    left += ["pairs of modules"] * (frame_of(scan).pairs is not None)
    left += ["pauses and live fractions"] * (counted_fraction(scan) < 0.999)
    if left:
        warn(
            f"{path}: a table of events cannot hold the scan's {', '.join(left)}; saved sinograms "
            "hold every term"
        )
