"""The multi-disk study: one orbit blurs the outer disks, and a second, tilted one resolves them."""

from pathlib import Path
from typing import Any

import numpy as np

from emitomo import simulate
from emitomo._analytic import fdk
from emitomo._cluster.launcher import team_of
from emitomo._core.compare import compare
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._plot.comparison import axial_profile, side_by_side
from emitomo._plot.figures import save_figure
from emitomo._recon.penalised import reconstruct

_BQ_PER_ML = 2e7
_VIEW_SECONDS = 60.0
_OUTER_DISK_MM, _OUTER_GAP_MM = 24.0, 21.0
_DISKS_AND_GAPS_MM = range(-24, 25, 3)


def run(folder: Path, threads: int | None, progress: bool, comm: Any) -> dict[str, Any]:
    picture = folder / "two-orbit.png"
    phantom = simulate.multi_disk().scaled(_BQ_PER_ML)
    with team_of(comm) as team:
        scan = simulate.spect_scan(
            phantom,
            simulate.two_orbit_geometry(),
            view_seconds=_VIEW_SECONDS,
            isotope="Tc-99m",
            threads=team.threads(threads),
        )
    grid = Grid.centred(128, 0.5)
    options: dict[str, Any] = {"grid": grid, "threads": threads, "comm": comm}
    images = {
        "fdk": fdk(scan.orbit(0), **options),
        "one-orbit": reconstruct(scan.orbit(0), progress=progress, **options),
        "two-orbit": reconstruct(scan, progress=progress, **options),
    }
    if team.rank > 0:
        return {}
    truth = Image(phantom.image(grid), grid, unit=scan.unit)
    scan.save(folder)
    for name, image in {"truth": truth, **images}.items():
        image.save(folder / f"{name}.nii.gz")
    titles = ("FDK, one orbit", "reconstruct, one orbit", "reconstruct, two orbits")
    save_figure(side_by_side(truth, dict(zip(titles, images.values(), strict=True))), picture)
    summary = {
        name: {
            "seconds": image.record["seconds"]["reconstruction"],
            "smoothed_correlation": compare(image, truth).smoothed_correlation,
            "outer_disk_contrast": _outer_disk_contrast(image),
            "worst_gap_contrast": _worst_gap_contrast(image),
        }
        for name, image in images.items()
    }
    return summary | {"picture": str(picture)}


def _outer_disk_contrast(image: Image) -> float:
    """(disk - gap) / (disk + gap) on the axis, for the outermost disks and the gaps inside them."""
    distance, profile = np.abs(image.grid.coordinates()[2].ravel()), axial_profile(image)
    disk, gap = (
        profile[np.abs(distance - mm) < 1].mean() for mm in (_OUTER_DISK_MM, _OUTER_GAP_MM)
    )
    return float((disk - gap) / (disk + gap))


def _worst_gap_contrast(image: Image) -> float:
    """The least of the eight gaps' contrasts, each with the dimmer disk beside it."""
    z, profile = image.grid.coordinates()[2].ravel(), axial_profile(image)
    levels = np.array([profile[np.abs(z - mm) < 1].mean() for mm in _DISKS_AND_GAPS_MM])
    disks, gaps = np.minimum(levels[:-1:2], levels[2::2]), levels[1::2]
    return float(((disks - gaps) / (disks + gaps)).min())
