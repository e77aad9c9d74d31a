"""Where the points of one space lie in another."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emitomo._core.arrays import Doubles, Floats, real_array
from emitomo._core.assignment import immutable
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._core.image import Image


def moved(matrix: NDArray[Any], points: NDArray[Any]) -> Doubles:
    """Points are [3, n]."""
    return matrix[:3, :3] @ points + matrix[:3, 3:]


def points_of(grid: Grid) -> Doubles:
    return moved(grid.affine, np.indices(grid.shape, float).reshape(3, -1))


def sampled(data: Floats, grid: Grid, points: Doubles) -> Doubles:
    """Beyond the grid, its edge goes on."""
    from scipy.ndimage import map_coordinates

    indices = moved(np.linalg.inv(grid.affine), points)
    return map_coordinates(data, indices, float, 1, mode="nearest")


def depth_mm(grid: Grid, points: Doubles) -> Doubles:
    """How far each point lies within the grid."""
    half = np.array(grid.shape)[:, None] / 2
    beyond = np.abs(moved(np.linalg.inv(grid.affine), points) + 0.5 - half) - half
    return -(beyond * np.array(grid.voxel_mm)[:, None]).max(axis=0)


@dataclass(frozen=True, eq=False)
class Warp:
    grid: Grid
    shifts_mm: Floats  # [3, i, j, k]


@immutable
class Transform:
    """A map from each point of a reference to the matching point of another image.

    Points are patient coordinates in mm. Call a transform on an array of them, with x, y and z
    along its last axis. `a @ b` applies `b` and then `a`, as matrices do, so
    `realignment @ normalisation` takes a template to a scan.

    Args:
        matrix: A 4 x 4 affine matrix, with its translation in mm. By default it is the identity.

    Example:
        >>> matrix = np.eye(4)
        >>> matrix[:3, 3] = 5, 0, -2
        >>> emitomo.Transform(matrix)([10, 10, 10]).tolist()
        [15.0, 10.0, 8.0]
    """

    def __init__(self, matrix: ArrayLike | None = None) -> None:
        own = np.eye(4) if matrix is None else Grid((1, 1, 1), matrix).affine
        self._steps: tuple[Doubles | Warp, ...] = (own,)

    @classmethod
    def from_markers(cls, reference_mm: ArrayLike, image_mm: ArrayLike) -> "Transform":
        """Find the rigid motion that best matches three or more markers.

        Args:
            reference_mm: A row (x, y, z) for each marker in the reference, in mm.
            image_mm: The same markers in the other image, in the same order.
        """
        from scipy.spatial.transform import Rotation

        a, b = (real_array(each, "markers").astype(float) for each in (reference_mm, image_mm))
        if a.shape != b.shape or a.shape[1:] != (3,) or len(a) < 3 or not np.isfinite(a + b).all():
            raise InputError("give the x, y and z of the same three or more markers in each image")
        for each in (a, b):
            spreads = np.linalg.svd(each - each.mean(axis=0), compute_uv=False)
            if spreads[1] <= 0.02 * spreads[0]:
                raise InputError("the markers lie on one line, so they cannot fix a rotation")
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.align_vectors(b - b.mean(0), a - a.mean(0))[0].as_matrix()
        matrix[:3, 3] = b.mean(axis=0) - matrix[:3, :3] @ a.mean(axis=0)
        return cls(matrix)

    @classmethod
    def _of(cls, *steps: Doubles | Warp) -> "Transform":
        transform = cls()
        transform._steps = steps
        return transform

    @property
    def matrix(self) -> Doubles:
        """The 4 x 4 affine matrix of the transform, without any deformation."""
        matrices = [each for each in self._steps[::-1] if not isinstance(each, Warp)]
        return np.linalg.multi_dot([np.eye(4), np.eye(4), *matrices])

    def motion(self, centre_mm: ArrayLike = (0, 0, 0)) -> dict[str, float]:
        """Describe the transform as a shift and three turns.

        Args:
            centre_mm: The point whose shift is reported, in mm.

        Returns:
            A dictionary with the shift as 'x_mm', 'y_mm' and 'z_mm', and the turns about x, then y,
            then z as 'x_deg', 'y_deg' and 'z_deg'.
        """
        from scipy.linalg import polar
        from scipy.spatial.transform import Rotation

        turns = Rotation.from_matrix(polar(self.matrix[:3, :3])[0]).as_euler("xyz", degrees=True)
        names = [f"{axis}_{unit}" for unit in ("mm", "deg") for axis in "xyz"]
        values = np.append(self(centre_mm) - np.asarray(centre_mm), turns) + 0.0
        return dict(zip(names, values.tolist(), strict=True))

    def resample(self, image: Image, grid: Grid, *, outside: float = 0.0) -> Image:
        """Return an image moved onto the reference, by one trilinear interpolation.

        Args:
            image: The image that the transform leads to.
            grid: The grid of the result, in the coordinates of the reference.
            outside: The value of the voxels that fall outside the image.
        """
        values = self._values(image, points_of(grid), outside)
        return Image(values.reshape(grid.shape), grid, unit=image.unit)

    def __call__(self, points_mm: ArrayLike) -> Doubles:
        """Points have x, y and z along their last axis."""
        if (points := real_array(points_mm, "points")).shape[-1:] != (3,):
            raise InputError(f"points need x, y and z along their last axis, not {points.shape}")
        return self._apply(points.reshape(-1, 3).T).T.reshape(points.shape)

    def __matmul__(self, first: "Transform") -> "Transform":
        return Transform._of(*first._steps, *self._steps)

    def _values(self, image: Image, points: Doubles, outside: float) -> Floats:
        points = self._apply(points)
        values = sampled(image.data, image.grid, points).astype(np.float32)
        values[depth_mm(image.grid, points) < 0] = outside
        return values

    def _apply(self, points: Doubles) -> Doubles:
        for step in self._steps:
            if isinstance(step, Warp):
                points = points + [sampled(each, step.grid, points) for each in step.shifts_mm]
            else:
                points = moved(step, points)
        return points


class Deformation(Transform):
    def __init__(self, warp: Warp) -> None:
        self._steps = (warp,)


def apply_to_columns(transform: Transform, points: Doubles) -> Doubles:
    """Points are [3, n]."""
    return transform(points.T).T
