"""What projection files say of the exam, for the record of a reconstruction."""

from collections.abc import Sequence
from typing import Any

from emitomo._core.exam import Exam, is_dated
from emitomo._io.interfile.header import Header
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.projections import Projections
from emitomo._spect.scan import SpectScan


def exam_facts(scan: SpectScan, parts: Sequence[Projections]) -> dict[str, Any]:
    """Time zero is the start of the earliest file."""
    path, clocks = parts[0].path, [part.started for part in parts if part.started]
    zero = min(filter(is_dated, clocks), default=min(clocks, default=None))
    if (kind := kind_of(path)) is Kind.DICOM:
        from emitomo._io.dicom.exam import equipment_of, exam_of_projections

        exam = exam_of_projections(path, scan.isotope.name if scan.isotope else None, zero)
        return exam.facts() | ({"equipment": names} if (names := equipment_of(path)) else {})
    # Without a clock, Interfile may still count from the start of its study.
    clocked = kind is Kind.INTERFILE and "study time" in Header(path)
    return Exam(time_zero=zero if clocked else None).facts()
