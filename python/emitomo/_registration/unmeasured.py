"""Zeros and NaN that lie outside a scan's field of view, and so are no measurement.

They differ from the zeros about a masked head in that they end at a plane which cuts through it.
"""

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices, Mask
from emitomo._core.grid import Grid
from emitomo._core.image import Image

from .transform import Transform, apply_to_columns, depth_mm, points_of, sampled

# Where a round object ends, its last slice has at most half as much as the one before.
_ABRUPT, _STEADY = 0.6, 0.8
_LEAST_SECTION = 0.15  # of the largest
_FLAT_VOXELS, _SLACK_VOXELS, _LEAST_FACE_VOXELS = 0.6, 2, 25


def head_level(data: Floats) -> float:
    """The mean of the voxels that are above half of it."""
    values = data[data > 0]
    level = float(values.mean()) if values.size else 1.0
    for _ in range(3 * bool(values.size)):
        level = float(values[values > level / 2].mean())
    return level


class FieldOfView:
    """What an image has measured. Beyond that, `filled` continues it as a grid's edge does."""

    def __init__(self, image: Image, *, has_head: bool = True) -> None:
        from scipy.ndimage import distance_transform_edt

        self.grid, self.filled = image.grid, image.data
        self.unmeasured = np.zeros(image.grid.shape, bool)
        if has_head:
            self.unmeasured = _unmeasured(np.nan_to_num(image.data, posinf=0, neginf=0))
        self.cut = bool(self.unmeasured.any())
        if self.cut:
            mm = self.grid.voxel_mm
            beyond, nearest = distance_transform_edt(self.unmeasured, mm, return_indices=True)
            self.filled = image.data[tuple(nearest)]
            within = distance_transform_edt(~self.unmeasured, mm)
            self._depths = (within - beyond).astype(np.float32)

    def depth_mm(self, points: Doubles) -> Doubles:
        """How far each point lies within it."""
        depths = depth_mm(self.grid, points)
        return np.minimum(depths, sampled(self._depths, self.grid, points)) if self.cut else depths

    def values(self, points: Doubles, outside: float) -> Floats:
        values = sampled(self.filled, self.grid, points).astype(np.float32)
        values[self.depth_mm(points) < 0] = outside
        return values


def resample_measured(
    image: Image, transform: Transform, grid: Grid, *, outside: float = 0.0
) -> Image:
    """As `Transform.resample`, but no value is blended with one that was not measured."""
    values = FieldOfView(image).values(apply_to_columns(transform, points_of(grid)), outside)
    return Image(values.reshape(grid.shape), grid, unit=image.unit)


def _unmeasured(data: Floats) -> Mask:
    found = np.zeros(data.shape, bool)
    if data.all() or min(data.shape) < 4 or not data.max() > 0:
        return found
    cuts = [_cut_slices(np.moveaxis(data, axis, 0)) for axis in range(3)]
    if all(each.any() for each in cuts):  # a box
        return found
    for axis, slices in enumerate(cuts):
        np.moveaxis(found, axis, 0)[slices] = True
    return found | _beyond_tilted_cuts(data)


def _cut_slices(data: Floats) -> Mask:
    """Runs of blank slices that begin abruptly, with any slice that was blended with them."""
    from scipy.ndimage import find_objects, label

    areas = np.count_nonzero(data, axis=(1, 2))
    sums = data.clip(0).sum(axis=(1, 2), dtype=float)
    found = np.zeros(len(data), bool)
    for (run,) in find_objects(label(areas == 0)[0]):
        for inwards in (np.arange(run.stop, len(data))[:3], np.arange(run.start)[::-1][:3]):
            if len(inwards) < 3:
                continue
            first, second, third = sums[inwards]
            steady = second > max(_STEADY * third, _LEAST_SECTION * sums.max())
            if steady or _is_abrupt(sums, inwards) or _is_abrupt(areas, inwards):
                found[run] = True
                found[inwards[0]] |= steady and first * max(second, third) < _STEADY * second**2
    return found


def _is_abrupt(profile: Doubles, inwards: Indices) -> bool:
    return profile[inwards[0]] > max(_ABRUPT * profile[inwards[1]], _LEAST_SECTION * profile.max())


def _beyond_tilted_cuts(data: Floats) -> Mask:
    """As in a scan that has been realigned: the head meets the blank part on a flat face."""
    from scipy.ndimage import binary_dilation, label

    blank, head = data == 0, data > 0.5 * head_level(data)
    faces = label(blank & binary_dilation(head), np.ones((3, 3, 3)))[0]
    least = max(_LEAST_FACE_VOXELS, _LEAST_SECTION * np.count_nonzero(head) ** (2 / 3))
    found = np.zeros(data.shape, bool)
    for number in np.flatnonzero(np.bincount(faces.ravel())[1:] > least) + 1:
        face = np.argwhere(faces == number)
        variances, directions = np.linalg.eigh(np.cov(face.T))
        if variances[0] > min(_FLAT_VOXELS**2, variances[1] / 20):
            continue
        heights = (np.moveaxis(np.indices(data.shape), 0, -1) - face.mean(0)) @ directions[:, 0]
        heights *= -np.sign(heights[head].mean())
        if blank[heights > _SLACK_VOXELS].all():
            found |= blank & (heights > -_SLACK_VOXELS)
    return found
