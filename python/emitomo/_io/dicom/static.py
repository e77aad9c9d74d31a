"""DICOM NM static pictures: one frame for each head in each energy window."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from emitomo._core.errors import InputError
from emitomo._core.isotopes import energies_kev
from emitomo._io.projections import Projections, choose_window

from . import dataset as dicom
from .dataset import item, number
from .spect import _KEYS, _imaged_tracer, _pixel_mm, _started, _tracers, _vector, energy_windows, read_counts


def is_static(path: Path) -> bool:
    """Other planar kinds are refused."""
    header = dicom.read_header(path)
    with dicom.reading(path):
        kinds = set(header.get("ImageType") or ())
        if moving := kinds & {"WHOLE BODY", "DYNAMIC", "GATED"}:
            raise InputError(f"is a {moving.pop()} scan, where a static or a tomographic is needed")
        return header.get("Modality") == "NM" and "STATIC" in kinds


def read_heads(path: Path, window: int | None, energies: Sequence[float]) -> list[Projections]:
    header = dicom.read_header(path)
    with dicom.reading(path):
        windows, tracers = energy_windows(header), _tracers(header)
        lines = [kev for name, _ in tracers for kev in energies_kev(name)]
        chosen = choose_window(windows, window, energies or lines)
        frames = np.flatnonzero(_vector(header, "EnergyWindowVector") == chosen)
        if not frames.size:
            raise InputError(f"has no frames in energy window {chosen + 1}")
        counts = read_counts(path, header)
        isotope, half_life_s = _imaged_tracer(tracers, windows[chosen])
        kind = str(item(header, "DetectorInformationSequence").get("CollimatorType") or "")
        return [
            Projections(
                path=path,
                counts=counts[frame][None],
                head=head,
                keys=_KEYS,
                pixel_mm=_pixel_mm(header, {}),
                collimator={} if kind in ("", "UNKN", "PARA") else {"type": kind},
                view_seconds=(number("ActualFrameDuration", header) or 0) / 1000 or None,
                started=_started(header),
                isotope=isotope,
                half_life_s=half_life_s,
                decay_corrected="DECY" in np.ravel(header.get("CorrectedImage") or []).tolist(),
                window_kev=windows[chosen],
            )
            for head, frame in enumerate(frames)
        ]
