"""Projectors that need no scanner: a matrix, a blur and a motion."""

import itertools
import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Doubles, Floats, Indices, Mask, real_array
from .assignment import immutable
from .errors import InputError
from .filtering import Filter
from .grid import Grid
from .image import as_grid
from .kernel import Source, Step
from .projector import KernelProjector

_MOST_KEPT_SUBSETS = 64


@immutable
class MatrixProjector(KernelProjector):
    """A projector made from a system matrix.

    Args:
        matrix: A SciPy sparse matrix or a dense array, with a row for each bin and a column for
            each voxel, both in C order.
        grid: The grid of the image.
        data_shape: The shape of the data, whose first axis counts the views. By default each row is
            a view.
        support: A mask of the voxels that may hold activity. By default all may.

    Example:
        >>> grid = emitomo.Grid.centred((2, 1, 1), voxel_mm=4)
        >>> projector = emitomo.MatrixProjector([[1, 0], [0, 1], [1, 1]], grid)
        >>> projector.forward(np.ones(grid.shape)).tolist()
        [1.0, 1.0, 2.0]
    """

    _by_parts = False

    def __init__(
        self,
        matrix: Any,
        grid: Grid,
        data_shape: tuple[int, ...] | None = None,
        *,
        support: ArrayLike | None = None,
    ) -> None:
        from scipy import sparse

        if not sparse.issparse(matrix):
            matrix = real_array(matrix, "matrix")
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise InputError("matrix must have two axes of real numbers")
        super().__init__(grid, matrix.shape[:1] if data_shape is None else data_shape, support)
        if matrix.shape != self.shape:
            raise InputError(
                f"matrix must have a row for each of {self.shape[0]} bins and a column for each of "
                f"{self.shape[1]} voxels, not the shape {matrix.shape}"
            )
        self._matrix = sparse.csr_array(matrix, dtype=np.float32, copy=True)
        if not np.isfinite(self._matrix.data).all():
            raise InputError("matrix holds NaN or infinity")
        self._matrix.data *= self.support.ravel()[self._matrix.indices]
        self._matrix.eliminate_zeros()
        self._kept = {np.arange(self.data_shape[0]).tobytes(): self._matrix}

    def _rows(self, views: Indices) -> Any:
        """Picking rows takes longer than multiplying by them, so those of subsets are kept."""
        if (rows := self._kept.get(key := views.tobytes())) is None:
            bins = math.prod(self.data_shape[1:])
            rows = self._matrix[(views[:, None] * bins + np.arange(bins)).ravel()]
            room = 2 * self._matrix.nnz - sum(each.nnz for each in self._kept.values())
            if rows.nnz <= room and len(self._kept) <= _MOST_KEPT_SUBSETS:
                self._kept[key] = rows
        return rows

    def _forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        out[:] = (self._rows(views) @ image.ravel()).reshape(out.shape)

    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        image = (self._rows(views).T @ data.ravel()).reshape(self.grid.shape)
        slab[:] = image[first_plane : first_plane + len(slab)]


@immutable
class Motion(MatrixProjector):
    """A movement of the patient, as a projector from one image to another.

    Write `projector @ motion` for a projector that moves the image first, by linear interpolation.

    Args:
        grid: The grid of both images.
        movement: A 4 x 4 matrix that takes a point to where it has moved, in the patient
            coordinates of `grid.affine`, in mm. It may instead be an array [i, j, k, 3] of the
            displacement, in mm along those coordinates, that has brought each voxel of the moved
            image to its place.

    Example:
        >>> image = emitomo.read_image("image.nii.gz")
        >>> shift = np.eye(4)
        >>> shift[0, 3] = 10  # 10 mm to the patient's right
        >>> moved = emitomo.Motion(image.grid, shift).forward(image.data)
    """

    def __init__(self, grid: Grid, movement: ArrayLike) -> None:
        grid = as_grid(grid)
        super().__init__(_interpolation(_origins(grid, movement), grid.shape), grid, grid.shape)


def _origins(grid: Grid, movement: ArrayLike) -> Doubles:
    """[axis, voxel]: the index from which each voxel has come."""
    given = real_array(movement, "movement").astype(float)
    if given.shape not in ((4, 4), (*grid.shape, 3)) or not np.isfinite(given).all():
        raise InputError(f"movement must be finite, with the shape (4, 4) or {(*grid.shape, 3)}")
    indices = np.indices(grid.shape, float).reshape(3, -1)
    if given.ndim > 2:
        return indices - np.linalg.solve(grid.affine[:3, :3], given.reshape(-1, 3).T)
    if not np.allclose(given[3], (0, 0, 0, 1)):
        raise InputError("movement must have the last row 0, 0, 0, 1; is it transposed?")
    if np.linalg.matrix_rank(given) < 4:
        raise InputError("movement must be an invertible matrix")
    back = np.linalg.solve(given @ grid.affine, grid.affine)
    return back[:3, :3] @ indices + back[:3, 3:]


def _interpolation(origins: Doubles, shape: tuple[int, int, int]) -> Any:
    from scipy import sparse

    sides = np.reshape(shape, (3, 1))
    origins = origins.round(6).clip(-2, sides + 1)
    count = origins.shape[1]
    weights, columns = np.empty((count, 8), np.float32), np.empty((count, 8), np.int64)
    for n, corner in enumerate(itertools.product((0, 1), repeat=3)):
        voxel = np.floor(origins).astype(int) + np.reshape(corner, (3, 1))
        inside = ((voxel >= 0) & (voxel < sides)).all(axis=0)
        weights[:, n] = inside * (1 - np.abs(origins - voxel)).prod(axis=0)
        columns[:, n] = np.ravel_multi_index(tuple(voxel), shape, mode="clip")
    starts = 8 * np.arange(count + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(count, count))


class StepProjector(KernelProjector):
    """From image to image, where a slab of the adjoint needs only a slab of its input."""

    _by_parts = False

    @abstractmethod
    def _step(self) -> Step: ...

    def _forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        self._step()(image).take(views, axis=0, out=out, mode="clip")

    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        np.add.at(every := np.zeros(self.data_shape, np.float32), views, data)
        self._step().fill(
            slab, first_plane, lambda held, first: np.copyto(held, every[first : first + len(held)])
        )


@immutable
class Blur(StepProjector):
    """A Gaussian blur, as a projector from one image to another.

    Write `projector @ blur` for a projector that blurs the image first.

    Args:
        grid: The grid of both images.
        fwhm_mm: The full width at half maximum (FWHM) in mm, as one value or one for each axis.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.

    Example:
        >>> scan = emitomo.read_spect("scan.hs")
        >>> grid = scan.default_grid()
        >>> projector = scan.projector(grid) @ emitomo.Blur(grid, fwhm_mm=6)
    """

    def __init__(self, grid: Grid, fwhm_mm: ArrayLike, *, threads: int | None = None) -> None:
        super().__init__(grid, as_grid(grid).shape, threads=threads)
        self._filter = Filter(self.grid, fwhm_mm, self.kernel, self.threads)

    def _step(self) -> Step:
        return self._filter


class Restriction(StepProjector):
    """Zeroes the voxels outside a support."""

    def __init__(self, grid: Grid, support: Mask) -> None:
        super().__init__(grid, grid.shape, support)

    def _step(self) -> Step:
        return self

    def __call__(self, image: Floats) -> Floats:
        return np.where(self.support, image, np.float32(0))

    def fill(self, slab: Floats, first_plane: int, source: Source) -> None:
        source(slab, first_plane)
        np.copyto(slab, 0, where=~self.support[first_plane : first_plane + len(slab)])
