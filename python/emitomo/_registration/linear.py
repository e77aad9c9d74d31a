"""Rigid and affine registration of like images.

The parameters are a shift, a turn, and the logarithms of three scales and three shears. All but the
shift are multiplied by the head's size, so that each moves its surface by about that many mm.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import InputError
from emitomo._core.filtering import Filter
from emitomo._core.image import Image
from emitomo._core.machine import active_kernel

from .transform import moved, sampled
from .unmeasured import FieldOfView, head_level

# Each level's blur, as a share of the head's size, and its number of points.
_LEVELS = ((0.16, 1500), (0.1, 4000), (0.06, 12000))
_WOODS_THRESHOLD, _LOW_THRESHOLD = 0.5, 0.1  # of the head's mean
_NUDGE_MM = 1e-3
_WIDEST_BLUR = 50  # voxels


class Head:
    """An image, with where its head is, how large and how bright. Blurred copies are kept."""

    def __init__(self, image: Image) -> None:
        if not isinstance(image, Image):
            raise InputError(f"registration needs an Image, not {type(image).__name__}")
        self.grid, self.data = image.grid, np.nan_to_num(image.data, posinf=0, neginf=0)
        if min(self.grid.shape) < 4 or not self.data.max() > 0 or not np.ptp(self.data):
            raise InputError("an image is blank or has under four slices, so it cannot be aligned")
        self.level, self.field = head_level(self.data), FieldOfView(Image(self.data, self.grid))
        inside = np.array(np.nonzero(self.data > 0.5 * self.level), float)
        self.centre_mm = moved(self.grid.affine, inside.mean(axis=1, keepdims=True))[:, 0]
        self.size_mm = float(np.cbrt(inside.shape[1] * self.grid.voxel_ml * 1000))
        self._blurred: dict[float, Floats] = {}

    def blurred(self, fwhm_mm: float) -> Floats:
        """Relative to the head's level."""
        if fwhm_mm not in self._blurred:
            widths = np.minimum(fwhm_mm, _WIDEST_BLUR * np.array(self.grid.voxel_mm))
            blur = Filter(self.grid, widths, active_kernel(), 1)
            self._blurred[fwhm_mm] = blur(self.field.filled / np.float32(self.level))
        return self._blurred[fwhm_mm]


def matrix_of(parameters: Doubles, head: Head) -> Doubles:
    """For each row, if there are several."""
    from scipy.spatial.transform import Rotation

    full, reach = np.zeros((*parameters.shape[:-1], 12)), head.size_mm / 2
    full[..., : parameters.shape[-1]] = parameters
    shift, turn, scale, shear = np.split(full, 4, axis=-1)
    shape = np.exp(scale / reach)[..., None] * np.eye(3)
    shape[..., [0, 0, 1], [1, 2, 2]] = shear / reach
    matrix = np.tile(np.eye(4), (*parameters.shape[:-1], 1, 1))
    matrix[..., :3, :3] = Rotation.from_rotvec(turn / reach).as_matrix() @ shape
    matrix[..., :3, 3] = head.centre_mm + shift - matrix[..., :3, :3] @ head.centre_mm
    return matrix


def fit_linear(image: Head, reference: Head, cost: str, count: int) -> Doubles:
    """The matrix of `count` parameters, from coarse to fine."""
    parameters = np.append(image.centre_mm - reference.centre_mm, np.zeros(count - 3))
    for blur, points in _LEVELS[: 2 if cost == "sign-changes" else None]:
        parameters = _refine(parameters, image, reference, cost, blur * reference.size_mm, points)
    if cost == "sign-changes":  # it has no slope to follow from afar
        parameters = _most_sign_changes(parameters, image, reference)
    return matrix_of(parameters, reference)


def _shared_points(
    start: Doubles, image: Head, reference: Head, chosen: Any, count: int, margin_mm: float
) -> Doubles:
    """They lie between the voxels' centres, or else a match of the two grids would be favoured."""
    random, voxels = np.random.default_rng(0), np.flatnonzero(chosen & ~reference.field.unmeasured)
    indices = np.unravel_index(np.sort(random.choice(voxels, count)), chosen.shape)
    points = moved(reference.grid.affine, indices + random.uniform(-0.5, 0.5, (3, count)))
    theirs = moved(matrix_of(start, reference), points)
    depths = np.minimum(reference.field.depth_mm(points), image.field.depth_mm(theirs))
    if np.mean(depths > margin_mm) < 0.2:
        raise InputError("the images hardly overlap, so they cannot be aligned")
    return points[:, depths > margin_mm]


def _refine(
    start: Doubles, image: Head, reference: Head, cost: str, fwhm_mm: float, count: int
) -> Doubles:
    """The last unknown is a factor on the image. With it, the ratios' squares give Woods's cost."""
    from scipy.optimize import least_squares

    fixed, moving, woods = reference.blurred(fwhm_mm), image.blurred(fwhm_mm), cost == "woods"
    chosen = fixed > min(_WOODS_THRESHOLD if woods else _LOW_THRESHOLD, fixed.max() / 2)
    points = _shared_points(start, image, reference, chosen, count, 0.6 * fwhm_mm)
    target = sampled(fixed, reference.grid, points)
    weights = 1 / np.maximum(target, _LOW_THRESHOLD) if woods else 1
    steps = (step_mm := 0.1 * fwhm_mm) * np.eye(3)[..., None]

    @lru_cache(1)  # the slopes are asked for where the values just were
    def at(*parameters: float) -> tuple[Doubles, Doubles]:
        theirs = moved(matrix_of(np.array(parameters), reference), points)
        return theirs, sampled(moving, image.grid, theirs)

    def slopes(x: Doubles) -> Doubles:
        theirs, own = at(*x[:-1])
        gradient = np.array([sampled(moving, image.grid, theirs + each) - own for each in steps])
        matrices = matrix_of(x[:-1] + _NUDGE_MM * np.eye(len(x), len(start), -1), reference)
        by_matrix = (gradient[:, None] * np.vstack([points, np.ones(len(own))])).reshape(12, -1)
        changes = (matrices[1:] - matrices[0])[:, :3].reshape(-1, 12) / (_NUDGE_MM * step_mm)
        return (weights * np.vstack([x[-1] * changes @ by_matrix, own])).T

    fit = least_squares(
        lambda x: weights * (x[-1] * at(*x[:-1])[1] - target),
        np.append(start, 1),
        slopes,
        x_scale=np.append(np.full(len(start), fwhm_mm), 1),
        loss="linear" if woods else "soft_l1",  # the absolute value, rounded off near zero
        f_scale=0.02,
        ftol=1e-4,
        xtol=1e-4,
        max_nfev=40,
    )
    return fit.x[:-1]


def _most_sign_changes(start: Doubles, image: Head, reference: Head) -> Doubles:
    """Between neighbouring voxels of the difference, in the unsmoothed images."""
    from scipy.optimize import minimize

    chosen = reference.blurred(_LEVELS[1][0] * reference.size_mm) > _WOODS_THRESHOLD
    indices = np.array(np.nonzero(chosen))
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, indices.shape)  # as in _shared_points
    points = moved(reference.grid.affine, indices + jitter)
    if image.field.cut or reference.field.cut:
        theirs = moved(matrix_of(start, reference), points)
        depths = np.minimum(reference.field.depth_mm(points), image.field.depth_mm(theirs))
        points = points[:, depths > 2 * max(image.grid.voxel_mm)]
    target = sampled(reference.data, reference.grid, points)

    def changes(parameters: Doubles) -> int:
        values = sampled(image.data, image.grid, moved(matrix_of(parameters, reference), points))
        above = values * target.sum() > target * values.sum()
        return -int(np.count_nonzero(above[1:] != above[:-1]))

    simplex = start + np.eye(len(start) + 1, len(start), -1) * 0.01 * reference.size_mm
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": np.inf, "maxfev": 200}
    return minimize(changes, start, method="Nelder-Mead", options=options).x
