"""What the priors over pairs of neighbours share: their maps, their weights and the kernel."""

import copy
import itertools
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emitomo import _kernels
from emitomo._core.arrays import (
    Doubles,
    Floats,
    as_floats,
    format_shape,
    non_negative_number,
    positive_numbers,
    read_only,
)
from emitomo._core.errors import InputError, require_kind
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.machine import active_kernel, choose_threads

from ._base import Prior

NEIGHBOURS = [step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)]
DIRECTIONS = NEIGHBOURS[13:]  # one of each opposite pair, in the kernel's order

_EPSILON_OF_PEAK = 1e-3
_VALUE, _GRADIENT, _HESSIAN_DIAGONAL = range(3)


class Pairwise(Prior):
    """The base of frozen dataclasses. A "map" is an argument with a value for each voxel."""

    reach = 1
    kappa: ArrayLike | None
    voxel_mm: ArrayLike | None

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _MAPS: ClassVar[tuple[str, ...]] = ("kappa",)
    _threads: int | None = None

    def __post_init__(self) -> None:
        if self.voxel_mm is not None:
            sides = positive_numbers(self.voxel_mm, "voxel_mm", 3)
            vars(self)["voxel_mm"] = tuple(sides.tolist())
        vars(self).update({name: _own_copy(each, name) for name, each in self._maps().items()})
        if self.kappa is not None and (least := np.asarray(self.kappa).min()) < 0:
            raise InputError(f"kappa must not be negative, and has {least:g}")

    def value(self, image: ArrayLike) -> float:
        """Return the penalty R of an image."""
        return float(self._evaluate(image, _VALUE).sum())

    def gradient(self, image: ArrayLike) -> Floats:
        """Return the derivative of R with respect to each voxel."""
        return self._evaluate(image, _GRADIENT)

    def hessian_diagonal(self, image: ArrayLike) -> Floats:
        """Return the second derivative of R with respect to each voxel."""
        return self._evaluate(image, _HESSIAN_DIAGONAL)

    def prepared(self, grid: Grid, peak: float, *, threads: int | None = None) -> Self:
        """Return the prior with all its defaults settled for one reconstruction.

        Args:
            grid: The grid of the reconstruction.
            peak: The maximum of its first image, in the image's unit.
            threads: The number of threads to use.
        """
        require_kind(grid, Grid, "grid")
        peak = non_negative_number(peak, "peak")
        settled = {"voxel_mm": self._sides(grid), "_threads": choose_threads(threads)}
        if self._relative() and vars(self)["epsilon"] is None:
            settled["epsilon"] = _EPSILON_OF_PEAK * peak
        return self._with(self._resampled(grid, grid.shape) | settled)

    def of_planes(self, first: int, end: int) -> Self:
        """Return the same prior for arrays that hold only the image's planes `first:end`."""
        return self._with(self._cropped(first, end))

    def _relative(self) -> tuple[float, float] | None:
        """The gamma and epsilon of the relative difference, or None for the quadratic."""
        return None

    def _links(self) -> NDArray[np.int32] | None:
        """How many of each pair's two voxels chose the other, or None if all pairs count."""
        return None

    def _evaluate(self, image: ArrayLike, derivative: int) -> NDArray[Any]:
        values = _volume(image, "the image")
        grid = image.grid if isinstance(image, Image) else self._own_grid()
        changes = self._resampled(grid, values.shape)
        prior = self._with(changes) if changes else self
        return Pairwise._run_kernel(prior, values, _weights(self._sides(grid)), derivative)

    def _run_kernel(self, values: Floats, weights: Doubles, derivative: int) -> NDArray[Any]:
        links = self._links()
        return _kernels.evaluate_prior(
            values,
            derivative,
            self._relative(),
            weights if links is None else weights / 2,
            None if self.kappa is None else np.asarray(self.kappa),
            links,
            active_kernel(),
            choose_threads(self._threads),
        )

    def _maps(self) -> dict[str, Any]:
        return {name: each for name in self._MAPS if (each := getattr(self, name)) is not None}

    def _own_grid(self) -> Grid | None:
        """The grid that a bare array is taken to be on."""
        return next((each.grid for each in self._maps().values() if isinstance(each, Image)), None)

    def _sides(self, grid: Grid | None) -> Any:
        return self.voxel_mm or (grid and grid.voxel_mm)

    def _resampled(self, grid: Grid | None, shape: tuple[int, ...]) -> dict[str, Any]:
        """The maps that had to move to the grid. All must then have the shape."""
        moved = {}
        for name, each in self._maps().items():
            if grid and isinstance(each, Image) and each.grid is not grid and each.grid != grid:
                moved[name] = each.resampled(grid)
                if each.data.any() and not moved[name].data.any():
                    raise InputError(f"{name} is empty on the image's grid; check its position")
            if (own := np.shape(moved.get(name, each))) != shape:
                raise InputError(
                    f"{name} has {format_shape(own)} voxels, and the image {format_shape(shape)}; "
                    f"give both as an Image, so that {name} can be resampled"
                )
        return moved

    def _cropped(self, first: int, end: int) -> dict[str, Any]:
        grid = self._own_grid()
        maps = self._maps() | (self._resampled(grid, grid.shape) if grid else {})
        arrays = {name: np.asarray(each) for name, each in maps.items()}
        if not 0 <= first <= end <= min(map(len, arrays.values()), default=end):
            raise InputError(f"the planes {first}:{end} are not within the image")
        views = {name: each[first:end] for name, each in arrays.items()}
        return views | {"voxel_mm": self._sides(grid)}

    def _with(self, changes: dict[str, Any]) -> Self:
        """A changed copy that shares the maps, and does not check them again."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def __repr__(self) -> str:
        shown = {name: repr(getattr(self, name)) for name in self.__dataclass_fields__}
        shown |= {name: f"<{format_shape(np.shape(each))}>" for name, each in self._maps().items()}
        listed = ", ".join(f"{name}={text}" for name, text in shown.items() if text != "None")
        return f"{type(self).__name__}({listed})"


def checked_relative(gamma: float, epsilon: float | None) -> dict[str, float | None]:
    return {
        "gamma": non_negative_number(gamma, "gamma"),
        "epsilon": None if epsilon is None else non_negative_number(epsilon, "epsilon"),
    }


def _weights(voxel_mm: ArrayLike | None) -> Doubles:
    sides = np.ones(3) if voxel_mm is None else np.asarray(voxel_mm, np.float64)
    distances: Doubles = np.linalg.norm(np.multiply(DIRECTIONS, sides / sides[0]), axis=1)
    return 1 / distances


def _volume(values: ArrayLike, name: str) -> Floats:
    array = as_floats(values, name)
    if array.ndim != 3 or not array.size:
        raise InputError(f"{name} must be an Image or a 3D array, not of shape {array.shape}")
    return array


def _own_copy(values: ArrayLike, name: str) -> Image | Floats:
    array = read_only(_volume(values, name).copy())
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, and has NaN or infinite values")
    return Image(array, values.grid, unit=values.unit) if isinstance(values, Image) else array
