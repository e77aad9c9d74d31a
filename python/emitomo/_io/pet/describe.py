"""What is in a PET file."""

from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.errors import warn
from emitomo._io.geometry.pet_scanner import read_scanner
from emitomo._io.interfile import pet_header as interfile_pet
from emitomo._io.interfile.header import Header
from emitomo._io.interfile.pet_fields import FIELDS
from emitomo._io.interfile.sinograms import read_sinograms
from emitomo._io.interfile.time_bins import read_timing, stored_bins
from emitomo._io.kinds import Kind
from emitomo._io.listmode.gate import count_kinds, trees_of
from emitomo._io.listmode.table import EventTable
from emitomo._io.listmode.words import SafirEvents, SiemensEvents
from emitomo._io.timing_wish import TimingWish
from emitomo._pet.layout import layout_facts
from emitomo._pet.scanner import scanner_facts
from emitomo._pet.time_of_flight import timing_facts

from .scans import _read_matlab


def describe(path: Path, kind: Kind) -> tuple[dict[str, Any], Any]:
    """The facts, and any array whose statistics belong with them."""
    if kind is Kind.INTERFILE and not (header := Header(path)).is_for_gate():
        return _describe_header(header)
    if kind is Kind.INTERFILE:
        facts = {
            "format": "header of GATE's ROOT file",
            "scanner": scanner_facts(interfile_pet.read_scanner(header)),
        }
        return facts | (count_kinds(*trees_of(path, header)) if header.find_data() else {}), None
    if kind is Kind.ROOT:
        return {"format": "GATE's ROOT file", **count_kinds(*trees_of(path, None))}, None
    if kind is Kind.MATLAB:
        array = _read_matlab(path)
        return {"format": "MATLAB array", "shape": list(array.T.squeeze().shape)}, array
    if kind is Kind.SAFIR:
        words = SafirEvents(path, None)
        parts = ((each >> np.uint64(62) == 1, seconds) for each, seconds in words.timed())
        return {"format": "SAFIR list mode", **_totals(parts), "time_tags": words.time_tags}, None
    if kind is Kind.PETSIRD:
        from emitomo._io.listmode.petsird_file import PetsirdEvents

        events = PetsirdEvents(path, {}, TimingWish())
        totals = _totals((part.delayed, part.time_s) for part in events())
        return {
            "format": "PETSIRD list mode",
            **totals,
            **({"time_of_flight": timing_facts(events.timing)} if events.timing else {}),
            "scanner": scanner_facts(events.scanner),
        }, None
    if kind is Kind.EVENT_RECORDS or (kind is Kind.TABLE and EventTable.fits(path)):
        table = EventTable(path)
        columns = (
            (c.get("delayed", 0 * c[table.keys[0]]), c.get("time_s")) for c in table.columns()
        )
        return {"format": "table of events", "columns": table.keys, **_totals(columns)}, None
    return {"format": "PET scanner", **scanner_facts(read_scanner(path))}, None


def _totals(parts: Any) -> dict[str, Any]:
    events, delayeds, last = 0, 0, None
    for delayed, seconds in parts:
        events, delayeds = events + len(delayed), delayeds + int(np.count_nonzero(delayed))
        last = last if seconds is None else float(seconds.max(initial=last or 0))
    return {"events": events, "prompts": events - delayeds, "delayeds": delayeds, "seconds": last}


def _describe_header(header: Header) -> tuple[dict[str, Any], Any]:
    if not interfile_pet.is_list_mode(header):
        header.review(FIELDS)
    (layout, order), terms = interfile_pet.read_layout(header), interfile_pet.read_terms(header)
    listed, template = interfile_pet.is_list_mode(header), header.is_template()
    timing = read_timing(header, layout.scanner.time_of_flight, TimingWish())
    facts = {
        "format": "Siemens list mode" if listed else "Interfile PET sinograms",
        "shape": list(layout.shape),
        **layout_facts(layout),
        "time_of_flight_bins": stored_bins(header),
        **({"time_of_flight": timing_facts(timing)} if timing else {}),
        "time_frames": interfile_pet.frame_count(header),
        **terms,
        "isotope": terms["isotope"] and terms["isotope"].name,
        "scanner": scanner_facts(layout.scanner),
    }
    if header.compression():
        warn(
            f"{header.path}: '{header.compression()}' is not supported, so its data cannot be read"
        )
    elif not template and listed:
        events = SiemensEvents(header, None, {}, TimingWish(summed=True))
        facts |= _totals((part.delayed, part.time_s) for part in events())
        facts["time_tags"] = events.time_tags
    elif not template:
        return facts, read_sinograms(header, layout, order, 1)[0]
    return facts, None
