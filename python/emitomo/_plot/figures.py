"""What all figures share. None uses pyplot, so none needs a screen or leaves state behind."""

import base64
import io
import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure, SubFigure

from emitomo._core.errors import FileError
from emitomo._io.output import staged

A4_INCHES = (8.27, 11.69)
_MOST_WARNINGS = 6
_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def write_notes(figure: SubFigure, facts: Sequence[str], warnings: Sequence[str]) -> None:
    """Names from users' files stay plain text."""
    lines = textwrap.wrap(" ".join(facts), 125)
    for warning in warnings[:_MOST_WARNINGS]:
        lines += textwrap.wrap(f"Warning: {warning}", 125, max_lines=2)
    if len(warnings) > _MOST_WARNINGS:
        lines.append("The record has more warnings.")
    lines += ["No warnings."] * (not warnings) + ["For research, not for diagnosis."]
    room_points = 0.9 * 72 * figure.bbox.height / figure.dpi
    size = min(8, room_points / (1.25 * len(lines)))
    figure.text(0.03, 0.95, "\n".join(lines), size=size, va="top", parse_math=False)


def as_data_url(figure: Figure, dpi: int = 90) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=dpi)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise FileError(f"{path}: a figure's name must end in {', '.join(_SUFFIXES)}")
    with staged(path) as staging:
        figure.savefig(staging.path_for(path), dpi=100)
