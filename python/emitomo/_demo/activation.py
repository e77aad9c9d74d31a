"""A simulated V5 study: twelve subjects, each with twelve scans of still or moving squares."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from emitomo._activation.design import Design
from emitomo._activation.study import activation
from emitomo._core.errors import import_extra
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.progress import progress_bar
from emitomo._core.threads import in_threads
from emitomo._io.tables.writer import write_table
from emitomo._registration.linear import Head
from emitomo._registration.transform import Deformation, Transform, Warp

from . import brain

GRID = Grid.centred((65, 87, 26), (2, 2, 4), axes="RAS", centre_mm=(0, -16, 18))
FOCI_MM = ((-41, -66, 4), (43, -62, 8))
_SUBJECTS, _SCANS, _RESOLUTION_MM = 12, 12, (8.5, 8.5, 4.3)
_RISE, _FOCUS_MM, _NOISE = 0.1, 9.0, 0.08  # of the flow; a Gaussian's radius; of the brain's mean


def _affine(random: np.random.Generator, mm: float, degrees: float, scale: float) -> Transform:
    matrix, centre = np.eye(4), GRID.centre_mm
    turn = Rotation.from_rotvec(random.normal(0, degrees, 3), degrees=True).as_matrix()
    matrix[:3, :3] = turn * random.normal(1, scale, 3)
    matrix[:3, 3] = centre - matrix[:3, :3] @ centre + random.normal(0, mm, 3)
    return Transform(matrix)


def _subject(number: int, states: list[Image]) -> list[tuple[Image, int, Transform]]:
    """Each scan, its condition, and the motion that takes it back to the first."""
    random, coarse = np.random.default_rng(number), Grid.centred(24, 10.0, axes="RAS")
    shifts = gaussian_filter(random.normal(size=(3, *coarse.shape)), (0, 2, 2, 2))
    own = _affine(random, 2, 2, 0.03) @ Deformation(Warp(coarse, 1.5 * shifts / shifts.std()))
    heads, scans = [own.resample(each, brain.GRID) for each in states], []
    for scan in range(_SCANS):
        motion = _affine(random, 1.2, 1, 0) if scan else Transform()
        image = motion.resample(heads[state := (number + scan) % 2], GRID)
        noise = Image(random.normal(size=GRID.shape), GRID).smoothed(_RESOLUTION_MM).data
        counts = (image.data + 45 * _NOISE * noise / noise.std()) * random.normal(1, 0.08)
        scans.append((Image(counts, GRID), state, motion))
    return scans


def run(folder: Path, threads: int | None, progress: bool, comm: Any) -> dict[str, Any]:
    if comm is not None and comm.rank > 0:
        return {}
    import_extra("SimpleITK", "activation")
    grey, white = brain.tissues()
    flow = 68 * grey.data + 22 * white.data
    rise = sum(np.exp(-(brain.blob(each, [_FOCUS_MM] * 3) ** 2)) for each in FOCI_MM)
    states = [Image(flow * k, brain.GRID).smoothed(_RESOLUTION_MM) for k in (1, 1 + _RISE * rise)]
    template = states[0].resampled(GRID)
    with progress_bar("Study", 3, show=progress) as advance:
        subjects = in_threads(lambda number: _subject(number, states), range(_SUBJECTS), threads)
        rows, images = [], []
        for (subject, scan), (image, state, _) in zip(
            np.ndindex(_SUBJECTS, _SCANS), (s for own in subjects for s in own), strict=True
        ):
            name = f"scans/sub-{subject + 1:02}_scan-{scan + 1:02}.nii"
            rows.append(
                {"image": name, "subject": subject + 1, "condition": ("still", "moving")[state]}
            )
            images.append(image)
            image.save(folder / name)
        write_table(rows, folder / "design.tsv")
        template.save(folder / "template.nii.gz")
        advance()
        columns: dict[str, Any] = {key: [row[key] for row in rows] for key in rows[0]}
        design = Design(images, names=columns.pop("image"), **columns)
        options: dict[str, Any] = {"template": template, "model": "deformable", "level": "subjects"}
        maps = activation(
            design, "moving - still", **options, variance_smoothing_mm=(10, 10, 6), threads=threads
        )
        advance()
        maps.save(folder)
        advance()
    truths = [
        Transform(np.linalg.inv(motion.matrix)).motion(Head(own[0][0]).centre_mm)
        for own in subjects
        for *_, motion in own
    ]
    misses = np.abs(
        [[row[k] - true[k] for k in true] for row, true in zip(maps.motion, truths, strict=True)]
    )
    return {
        "true_foci_mm": {str(n): list(each) for n, each in enumerate(FOCI_MM, 1)},
        "peaks": [{key: peak[key] for key in list(peak)[:5]} for peak in maps.peaks],
        "worst_motion_error": {"mm": float(misses[:, :3].max()), "deg": float(misses[:, 3:].max())},
        "seconds": maps.record["seconds"],
        "report": str(folder / "report.png"),
    }
