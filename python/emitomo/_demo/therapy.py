"""A Lu-177 SPECT/CT study, from a camera's folder to Bq/mL."""

from pathlib import Path
from typing import Any

import numpy as np

from emitomo._cluster.launcher import team_of
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._io.study.read import read_study
from emitomo._plot.figures import save_figure
from emitomo._plot.sections import sections
from emitomo._recon.em import osem

from . import therapy_scan
from .files import THERAPY_CT_SLICES
from .therapy_export import write_study

_PROTOCOL = therapy_scan.Protocol(
    pixels=(56, 64),
    pixel_mm=6.6,
    views=60,
    beds_mm=(-150, 150),
    ct_grid=Grid.centred((128, 128, THERAPY_CT_SLICES), (3.2, 3.2, 7), axes="LPI"),
)
_SPILL_MM = 15.0  # around an organ, for what blur leaves outside it


def run(folder: Path, threads: int | None, progress: bool, comm: Any) -> dict[str, Any]:
    study, picture = folder / "study", folder / "therapy.png"
    with team_of(comm) as team:
        ct = write_study(study, _PROTOCOL, threads) if team.rank == 0 else None
        team.barrier()
    calibrations = [calibration for _, calibration, _ in therapy_scan.PHOTOPEAKS]
    scan = read_study(study, calibration_cps_per_mbq=calibrations)
    image = osem(scan, iterations=6, threads=threads, progress=progress, comm=comm)
    if ct is None:
        return {}
    truth = therapy_scan.activity(image.grid)
    truth.save(folder / "truth.nii.gz")
    image.save(folder / "therapy.dcm")
    kidney = therapy_scan.ORGANS["right kidney"][0]
    save_figure(sections(image.smoothed(6), anatomy=ct, at_mm=np.negative(kidney)), picture)
    totals = {name: _totals(image, truth, *each[:2]) for name, each in therapy_scan.ORGANS.items()}
    totals["whole body"] = _totals(image, truth, (0, 0, 0), np.inf)
    return {
        "study": str(study),
        "calibration_cps_per_MBq": calibrations,
        "seconds": image.record["seconds"]["reconstruction"],
        "MBq_found_and_true": totals,
        "picture": str(picture),
    }


def _totals(image: Image, truth: Image, centre_mm: Any, radius_mm: float) -> list[float]:
    squares = sum((a - b) ** 2 for a, b in zip(image.grid.coordinates(), centre_mm, strict=True))
    inside = np.sqrt(squares) < radius_mm + _SPILL_MM
    return [round(float(e.data[inside].sum()) * e.grid.voxel_ml / 1e6, 1) for e in (image, truth)]
