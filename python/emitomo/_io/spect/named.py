"""Collimators that an argument or a header gives by name."""

import os
from dataclasses import fields
from pathlib import Path

from emitomo._core.errors import GeometryError, warn
from emitomo._io.projections import Projections
from emitomo._io.tables.toml_table import Table
from emitomo._io.text import PathLike
from emitomo._spect.camera import ParallelHoleCollimator
from emitomo._spect.catalogue import full_name

NO_NAME = "none"  # as the argument, it turns the header's name off
_OWN_OPTICS = {"name", "hole_diameter_mm", "blur_slope", "focal_length_mm"}


def as_name(collimator: object, detector: PathLike | None) -> str | None:
    """STIR's collimator file goes with its detector file, and a name does not."""
    if detector is not None or not isinstance(collimator, str | os.PathLike):
        return None
    has_suffix = Path(collimator).suffix[1:].isalnum()
    is_file = has_suffix or os.path.isfile(collimator)  # noqa: PTH113  which never raises
    return None if is_file else str(collimator)


def with_name(orbit: Table, name: str) -> Table:
    """The argument replaces a geometry file's parallel holes. Its pinholes stay, to be refused."""
    parallel = {field.name for field in fields(ParallelHoleCollimator)}
    kept = {key: value for key, value in orbit.get("collimator", {}).items() if key not in parallel}
    return orbit | {"collimator": kept | {"type": "parallel", "name": name}}


def with_header_name(orbit: Table, part: Projections) -> Table:
    """The header's name counts where nothing else describes the holes."""
    holes = {**part.collimator, **orbit.get("collimator", {})}
    is_parallel = holes.get("type", "parallel").lower() == "parallel"
    if not part.collimator_name or not is_parallel or holes.keys() & _OWN_OPTICS:
        return orbit
    try:
        name = full_name(part.collimator_name, part.camera, needs_maker=True)
    except GeometryError as error:
        warn(
            f"{part.path}: {error}. So its blur is not modelled; `collimator` takes a name, or "
            "else give the holes' size or a measured blur (`fit_psf`)"
        )
        return orbit
    if part.radii_mm is None and "radius_mm" not in orbit:
        warn(f"{part.lacks('radii_mm')}, so the blur of its {name} collimator is not modelled")
        return orbit
    return orbit | {"collimator": orbit.get("collimator", {}) | {"name": name}}
