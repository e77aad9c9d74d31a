"""List mode in any format."""

from pathlib import Path
from typing import Any

from emitomo._core.errors import GeometryError, InputError
from emitomo._io.interfile.header import Header
from emitomo._io.kinds import Kind
from emitomo._io.timing_wish import TimingWish
from emitomo._pet.event_source import EventSource
from emitomo._pet.scanner import CrystalScanner, Scanner

from .gate import GateEvents
from .table import EventTable
from .words import SafirEvents, SiemensEvents


def open_events(
    path: Path,
    kind: Kind,
    header: Header | None,
    scanner: Scanner | None,
    given: dict[str, Any],
    wish: TimingWish,
) -> tuple[EventSource, Scanner | None, dict[str, Any]]:
    """A source of chunks, the scanner, and the terms that the file states.

    `given` are the caller's terms, which may settle what the file leaves in doubt.
    """
    if kind is Kind.ROOT:
        gate = GateEvents(path, header, scanner, given, wish)
        return gate, gate.scanner, gate.terms
    if header is not None:
        if isinstance(scanner, CrystalScanner):
            raise GeometryError(
                "needs a scanner of regular rings, and not a table of other crystals"
            )
        siemens = SiemensEvents(header, scanner, given, wish)
        return siemens, siemens.scanner, siemens.terms
    if kind is Kind.SAFIR:
        return SafirEvents(path, scanner), scanner, {}
    if kind is Kind.PETSIRD:
        from .petsird_file import PetsirdEvents

        if scanner is not None:
            raise InputError("PETSIRD describes its own scanner, so leave out `scanner`")
        petsird = PetsirdEvents(path, given, wish)
        return petsird, petsird.scanner, petsird.terms
    if kind not in (Kind.EVENT_RECORDS, Kind.TABLE):
        raise InputError("holds no PET sinograms or list mode")
    table = EventTable(path)
    stated = table.stated()
    own = stated.pop("scanner", None)
    table.scanner = scanner or own
    timing = table.timing(stated.pop("time_of_flight", None), wish)
    return table, table.scanner, stated | {"time_of_flight": timing}
