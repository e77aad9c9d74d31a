"""Writing Interfile SPECT projections."""

from pathlib import Path

import numpy as np

from emitomo._core.axes import DEFAULT_AXES
from emitomo._core.errors import warn
from emitomo._io.output import Staging
from emitomo._io.projections import Projections

from . import spect_fields as keys
from .header import Lines, header_text

DATA_SUFFIXES = {".hs": ".s", ".h33": ".i33"}


def output_files(path: Path) -> list[Path]:
    return [path, path.with_suffix(DATA_SUFFIXES[path.suffix.lower()])]


def write_projections(views: Projections, path: Path, staging: Staging) -> None:
    views.check("pixel_mm")
    assert views.pixel_mm is not None
    for name, doubt in views.doubts.items():
        if name != "pixel_mm":  # the new header would not show it
            warn(f"{views.path} {doubt}")
    if left_out := [*views.collimator.keys() - {"type"}, *views.detector]:
        warn(f"{path} cannot hold the camera's {', '.join(sorted(left_out))}; they are left out")
    ranges = list(views.window_kev or ())
    lower, upper = ranges[0] if len(ranges) == 1 else (None, None)
    by_default = "with the rotation" if views.convention is None else "counter-clockwise"
    sense_matters = views.convention in (None, "interfile") and views.start_sense != by_default
    # A reader of the first version would pass over these, and so misread the file.
    second_version: Lines = [
        (keys.RANGES_KEY, np.ravel(ranges).tolist() if len(ranges) > 1 else None),
        (keys.LINES_KEY, None if views.lines is None else np.ravel(views.lines).tolist()),
        (keys.CENTRE_KEY, list(views.centre_mm or ()) if any(views.centre_mm or ()) else None),
        (keys.START_SENSE_KEY, views.start_sense if sense_matters else None),
    ]
    count, rows, columns = views.counts.shape
    radii = [] if views.radii_mm is None else views.radii_mm.tolist()
    circular = len(set(np.round(radii, 9))) <= 1
    general: Lines = [
        ("energy window lower level [1]", lower),
        ("energy window upper level [1]", upper),
        (keys.CONVENTION_KEY, views.convention),
        (keys.COLLIMATOR_KEY, views.collimator.get("type")),
        (keys.NAME_KEYS[0], views.collimator_name),
        (keys.CAMERA_KEYS[0], views.camera if views.collimator_name else None),
        (keys.GEOMETRY_KEY, views.geometry_file),
        *second_version,
        (keys.BED_KEYS[0], views.bed_mm),
        ("study date", views.started and f"{views.started:%Y:%m:%d}"),
        ("study time", views.started and f"{views.started:%H:%M:%S}"),
        ("isotope name", views.isotope),
        (keys.HALF_LIFE_KEYS[0], views.half_life_s),
        ("decay corrected", "Y" if views.decay_corrected else "N"),
    ]
    study: Lines = [
        ("!process status", "Acquired"),
        ("!matrix size [1]", columns),
        ("!matrix size [2]", rows),
        ("scaling factor (mm/pixel) [1]", views.pixel_mm[0]),
        ("scaling factor (mm/pixel) [2]", views.pixel_mm[1]),
        ("!number of projections", count),
        ("!extent of rotation", views.extent_deg),
        ("!time per projection (sec)", views.view_seconds),
        ("study duration (sec)", views.study_seconds),
    ]
    last: Lines = [
        ("!SPECT STUDY (acquired data)", ""),
        ("!direction of rotation", "CW" if views.clockwise else "CCW"),
        ("start angle", views.start_deg),
        ("Centre_of_rotation", "Single_value" if views.axis_offset_mm else None),
        ("!X_offset", views.axis_offset_mm or None),
        ("orbit", "Circular" if circular else "Non-circular"),
        ("radius", radii[0] if radii and circular else None),
        ("radii", None if circular else radii),
    ]
    data_path = output_files(path)[1]
    version = 2 if any(value is not None for _, value in second_version) else 1
    axes, lines = views.axes or DEFAULT_AXES, (general, study, last)
    text = header_text(data_path.name, views.counts.shape, axes, lines, version)
    views.counts.astype("<f4").tofile(staging.path_for(data_path))
    staging.write_text(path, text)
