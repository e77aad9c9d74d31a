"""What all figures share. None uses pyplot, so none needs a screen or leaves state behind."""

from pathlib import Path

from matplotlib.figure import Figure

from emitomo._core.errors import FileError
from emitomo._io.output import staged

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise FileError(f"{path}: a figure's name must end in {', '.join(_SUFFIXES)}")
    with staged(path) as staging:
        figure.savefig(staging.path_for(path), dpi=100)
