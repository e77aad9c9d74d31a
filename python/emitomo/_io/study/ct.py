"""The CT that goes with a study's projections."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.attenuation import AIR_HU, as_air_outside
from emitomo._core.grid import Grid, corner_indices
from emitomo._core.image import Image
from emitomo._io.images.files import load_image
from emitomo._io.projections import UNDATED
from emitomo._io.spect.beds import LONGEST_PAUSE

from .contents import CtSeries, ProjectionFile

_SAME_LENGTH_MM = 15.0
_SMALL_VOXELS = 2**22
_NARROWEST = 0.8  # of the widest field; a narrower one is zoomed, and may cut off the body


@dataclass(frozen=True)
class CtChoice:
    """Series are known by their numbers in the folder's list, from 1."""

    chosen: list[int]  # several lie end to end, unless they are tied
    reasons: dict[int, str]  # against each of the others
    tied: bool = False


def covered_mm(series: Sequence[CtSeries], seen_mm: Doubles) -> float:
    covered, reached = 0.0, seen_mm[0]
    for low, high in sorted(each.z_mm for each in series):
        covered += max(min(high, seen_mm[1]) - max(low, reached), 0)
        reached = max(reached, high)
    return covered


def choose_ct(cts: Sequence[CtSeries], file: ProjectionFile, seen_mm: Doubles) -> CtChoice:
    """`seen_mm` are the ends of what the projections see, towards the feet."""
    left, reasons = dict(enumerate(cts, 1)), {}

    def drop(reason: str, numbers: list[int], *, even_all: bool = False) -> None:
        if even_all or len(numbers) < len(left):
            for number in numbers:
                reasons[number] = reason
                del left[number]

    strangers = [n for n, ct in left.items() if not _shares_frame(ct, file)]
    drop("it has another frame of reference", strangers, even_all=True)
    elsewhere = [n for n, ct in left.items() if not covered_mm([ct], seen_mm)]
    drop("it lies beyond the projections", elsewhere, even_all=True)
    drop("it is of another time", [n for n, ct in left.items() if _is_of_another_time(ct, file)])
    if not left:
        return CtChoice([], reasons)
    least_mm = _NARROWEST * max(ct.width_mm for ct in left.values())
    drop("its field is narrower", [n for n, ct in left.items() if ct.width_mm < least_mm])

    # The fewest series that cover as much as all do. Some cameras make one for each bed.
    enough = covered_mm(list(left.values()), seen_mm) - _SAME_LENGTH_MM
    for count in range(1, len(left) + 1):
        sets = itertools.combinations(left, count)
        if fitting := [s for s in sets if covered_mm([left[n] for n in s], seen_mm) >= enough]:
            break
    drop("it covers less", [n for n in left if not any(n in each for each in fitting)])
    if originals := [s for s in fitting if not any(left[n].derived for n in s)]:
        fitting = originals
        drop("it is derived", [n for n in left if not any(n in each for each in fitting)])
    return CtChoice(list(left), reasons, tied=len(fitting) > 1)


def _shares_frame(ct: CtSeries, file: ProjectionFile) -> bool:
    if ct.frame and file.frame:
        return ct.frame == file.frame
    return ct.study == file.study


def _is_of_another_time(ct: CtSeries, file: ProjectionFile) -> bool:
    if not ct.started or not file.started or file.started.year == UNDATED.year:
        return False
    return abs(ct.started - file.started) > LONGEST_PAUSE


def load_ct(series: Sequence[CtSeries], voxel_mm: float) -> Image:
    """Joined end to end, and no finer than the projectors use: a whole CT is hundreds of MB."""
    from emitomo._io.dicom.image import open_series

    images = [
        coarsened(load_image(open_series(each.files[0].parent, each.headers)), voxel_mm)
        for each in series
    ]
    return images[0] if len(images) == 1 else _joined(images)


def coarsened(ct: Image, voxel_mm: float) -> Image:
    """The means of as many voxels as fit into one of this size, unless the CT is small."""
    blocks = np.maximum(voxel_mm / np.array(ct.grid.voxel_mm) + 1e-3, 1).astype(int)
    if blocks.max() == 1 or ct.grid.size <= _SMALL_VOXELS:
        return ct
    data = as_air_outside(ct)
    for axis, block in enumerate(blocks.tolist()):
        if block > 1:
            whole = np.moveaxis(data, axis, 0)
            sums = whole[::block].copy(order="K")
            for offset in range(1, block):
                part = whole[offset::block]
                sums[: len(part)] += part
                sums[len(part) :] += whole[-1]  # the last block may be short
            data = np.moveaxis(sums / block, 0, axis)
    to_old = np.diag([*blocks, 1.0])
    to_old[:3, 3] = (blocks - 1) / 2
    return Image(data, Grid(data.shape, ct.grid.affine @ to_old), unit=ct.unit, record=ct.record)


def _joined(cts: Sequence[Image]) -> Image:
    """On the first one's grid, made longer. Where they overlap, they are averaged."""
    first = cts[0].grid
    corners = np.vstack([corner_indices(ct.grid) @ ct.grid.affine.T for ct in cts])
    indices = np.linalg.solve(first.affine, corners.T)[:3]
    low, high = np.rint(indices.min(axis=1) + 0.5), np.rint(indices.max(axis=1) + 0.5)
    shift = np.eye(4)
    shift[:3, 3] = low
    grid = Grid((high - low).astype(int).tolist(), first.affine @ shift)
    total = sum(Image(as_air_outside(ct) - AIR_HU, ct.grid).resampled(grid).data for ct in cts)
    layers = sum(Image(np.ones_like(ct.data), ct.grid).resampled(grid).data for ct in cts)
    return Image(total / np.maximum(layers, 1) + AIR_HU, grid, unit="HU", record=cts[0].record)
