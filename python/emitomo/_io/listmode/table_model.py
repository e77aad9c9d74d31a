"""The normalisation and the attenuation map of a saved table of events."""

from pathlib import Path
from typing import Any

from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._io import archive, normalisation_file
from emitomo._pet.list_mode import ListModeScan

FORMAT_VERSION = 1


def model_path(table: Path) -> Path:
    return table.with_name(f"{table.name}.npz")


def write_model(scan: ListModeScan, table: Path) -> None:
    facts: dict[str, Any] = {"format_version": FORMAT_VERSION}
    arrays: dict[str, Any] = {}
    if scan.normalisation is not None:
        facts["event_normalisation"], arrays = normalisation_file.packed(scan.normalisation)
    if scan.mu is not None:
        facts["mu_affine"], arrays["mu_per_mm"] = scan.mu.grid.affine, scan.mu.data
    archive.write(model_path(table), facts, arrays)


def read_model(table: Path) -> dict[str, Any]:
    """Arguments of `ListModeScan`."""
    terms: dict[str, Any] = {}
    with archive.opened(model_path(table), "the model of events", FORMAT_VERSION) as (
        facts,
        arrays,
    ):
        if "event_normalisation" in facts:
            terms["normalisation"] = normalisation_file.unpacked(
                facts["event_normalisation"], arrays
            )
        if "mu_affine" in facts:
            mu = arrays["mu_per_mm"]
            terms["mu"] = Image(mu, Grid(mu.shape, facts["mu_affine"]), unit="1/mm")
    return terms
