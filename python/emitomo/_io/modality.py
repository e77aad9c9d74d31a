"""PET or SPECT? This is apart from both, so that reading one does not load the other."""

from pathlib import Path

from .interfile.header import Header
from .kinds import Kind, kind_of
from .text import naming


def holds_petric(path: Path) -> bool:
    return (path / "prompts.hs").is_file()


def holds_pet(path: Path) -> bool:
    kind = kind_of(path, otherwise=Kind.TABLE)
    with naming(path):
        if kind is Kind.INTERFILE:
            header = Header(path)
            return header.is_for_gate() or (header.is_pet() and not header.holds_image())
    return kind in (
        Kind.SAFIR,
        Kind.ROOT,
        Kind.PETSIRD,
        Kind.EVENT_RECORDS,
        Kind.MATLAB,
        Kind.TABLE,
    )
