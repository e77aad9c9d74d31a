"""The PET projectors. They give line integrals in mm; a scan holds the factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emitomo._cluster.balance import plane_costs
from emitomo._core.arrays import Doubles, Floats, Indices, Mask, finite_numbers
from emitomo._core.axes import DEFAULT_AXES, parse_axes
from emitomo._core.errors import GeometryError
from emitomo._core.filtering import Filter
from emitomo._core.grid import Grid, affine_along, shifted_grid
from emitomo._core.image import Image, as_grid
from emitomo._core.kernel import Filtered, Kernel, Masked, Resliced, Slicing
from emitomo._core.machine import active_kernel, choose_threads
from emitomo._core.projector import ScannerProjector
from emitomo._core.support import support_mask

from .kernels import EventKernel, SinogramKernel, Space
from .layout import Lines, SinogramLayout, lors_of
from .scanner import RingScanner, Scanner, crystal_pitch_mm, field_radius_mm
from .time_of_flight import TimeOfFlight

_MOST_SLICES_PER_RING = 64
_MOST_DEFAULT_VOXELS = 400**3


@dataclass(frozen=True)
class Placement:
    """A scanner, with where its axes point in the patient and where its centre is along them."""

    scanner: Scanner
    axes: str
    centre_mm: Doubles

    def default_grid(self) -> Grid:
        """The field of view, with voxels of half a crystal."""
        scanner, heights = self.scanner, self.scanner.positions_mm[:, 2]
        voxel = np.array(crystal_pitch_mm(scanner))[[0, 0, 1]] / 2
        sides = np.array([2 * field_radius_mm(scanner)] * 2 + [np.ptp(heights) + voxel[2]])
        voxel *= np.ceil(np.cbrt((sides / voxel).prod() / _MOST_DEFAULT_VOXELS))
        voxel[:2] = float(f"{voxel[0]:.3g}")
        centre = self.centre_mm + np.array([0, 0, round((heights.min() + heights.max()) / 2, 6)])
        shape = np.maximum(np.rint(sides / voxel), 1).astype(int).tolist()
        return Grid.centred(shape, voxel.tolist(), axes=self.axes, centre_mm=centre)

    def support(self, grid: Grid, mask: ArrayLike | None, radius_mm: float | None) -> Mask:
        place, widest = (self.axes, self.centre_mm), field_radius_mm(self.scanner)
        return support_mask(grid, place, mask, radius_mm, lambda *_: widest)

    def local(self, grid: Grid) -> Grid:
        return shifted_grid(grid, -self.centre_mm, self.axes)

    def is_upright(self, grid: Grid) -> bool:
        """Whether its slices lie across the scanner's z."""
        steps = np.abs(affine_along(grid, self.axes)[:3, :3]) / grid.voxel_mm
        return bool(max(*steps[2, :2], *steps[:2, 2]) < 1e-5)

    def body(self, mu: Image, threads: int | None) -> tuple[Space, Floats]:
        """An attenuation map on voxels that suit the scanner, without the air around it."""
        field = self.default_grid()
        voxel = np.array(field.voxel_mm)
        half = voxel * field.shape / 2 / (0.8, 0.8, 1) + voxel
        reach = matter_box_mm(mu, self.axes) - field.centre_mm
        low, high = reach.clip(-half, half) / voxel
        low, high = np.floor(low), np.ceil(high)
        centre, shape = field.centre_mm + (low + high) / 2 * voxel, (high - low + 1).astype(int)
        grid = Grid.centred(shape.tolist(), voxel.tolist(), axes=self.axes, centre_mm=centre)
        if min(mu.grid.voxel_mm) < 0.5 * voxel.min():  # or samples would miss its detail
            mu = mu.smoothed(0.68 * voxel.min())
        setting = np.inf, np.ones(shape[0]), active_kernel(), choose_threads(threads)
        return Space(self.local(grid), self.axes, *setting), mu.resampled(grid).data


def matter_box_mm(mu: Image, axes: str) -> Doubles:
    """The lowest and the highest corner, along these axes."""
    used = [np.flatnonzero(mu.data.any(axis=each))[[0, -1]] for each in ((1, 2), (0, 2), (0, 1))]
    box = np.stack(np.meshgrid(*(np.add(used, (-1, 1))), 1)).reshape(4, 8)
    corners = (affine_along(mu.grid, axes) @ box)[:3].T
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def crystal_blur_mm(scanner: Scanner, grid: Grid, axes: str) -> Doubles:
    """Along each axis of the grid, the FWHM of a pair's response beyond that of the voxels."""
    along_z = np.abs(affine_along(grid, axes)[2, :3]) / grid.voxel_mm > 0.7
    half_crystal, voxel = np.take(crystal_pitch_mm(scanner), along_z) / 2, np.array(grid.voxel_mm)
    fwhm = np.sqrt(np.maximum(half_crystal**2 - voxel**2, 0))
    return np.where(fwhm > voxel / 2, np.minimum(fwhm, 20 * voxel), 0)


class _PetProjector(ScannerProjector):
    def __init__(
        self,
        place: Placement,
        data_shape: tuple[int, ...],
        grid: Grid,
        resolution_mm: ArrayLike,
        support: Mask,
        threads: int | None,
    ) -> None:
        super().__init__(grid, data_shape, support, threads)
        local, self._slicing, self._filter = place.local(grid), None, None
        x, y, _ = local.coordinates(place.axes)
        radius = float(
            np.max(np.broadcast_to(np.hypot(x, y), grid.shape), where=support, initial=0)
        )
        if np.any(resolution_mm):
            self._filter = Filter(grid, resolution_mm, self.kernel, self.threads)
            radius += float(np.hypot(*np.multiply(self._filter.radii, grid.voxel_mm)[:2]))
        if isinstance(place.scanner, RingScanner):
            if not place.is_upright(grid):
                raise GeometryError(
                    "a ring scanner needs a grid whose third axis is the scanner's; reconstruct on "
                    "such a grid, and resample the image"
                )
            per_ring = place.scanner.ring_pitch_mm / grid.voxel_mm[2]
            if not 1 / _MOST_SLICES_PER_RING <= per_ring <= _MOST_SLICES_PER_RING:
                raise GeometryError(f"slices of {grid.voxel_mm[2]:g} mm do not suit the scanner")
            if slicing := Slicing.in_step(local, per_ring, least=2):
                local, self._slicing = slicing.grid, slicing
        radius += 1.5 * max(grid.voxel_mm[:2])
        setting = plane_costs(support), self.kernel, self.threads
        self._space = Space(local, place.axes, radius, *setting)
        self._chain: Kernel

    def _wrapped(self, kernel: Kernel) -> Kernel:
        kernel = Resliced(kernel, self._slicing) if self._slicing else kernel
        return Masked(Filtered(kernel, self._filter) if self._filter else kernel, self.support)

    def _forward(
        self, image: Floats, views: Indices, out: Floats, spans: Indices | None = None
    ) -> None:
        self._chain.forward(image, views, out, spans)

    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._chain.back(data, views, slab, first_plane)


class SinogramProjector(_PetProjector):
    """The projector from an image to PET sinograms, by Joseph's method.

    It gives line integrals, in the image's unit times mm, in the layout's shape.

    Args:
        layout: The layout of the sinograms.
        grid: The grid of the image. Its third axis must be the scanner's.
        resolution_mm: The FWHM in mm of a Gaussian that blurs the image first, or one for each
            axis.
        axes: Where the scanner's x, y and z point in the patient, such as 'LPI' for left, posterior
            and inferior.
        centre_mm: The position of the scanner's centre along those axes, in mm.
        support: A mask of the voxels that may hold activity, or an image that is positive in them.
        support_radius_mm: Use only a cylinder about z with this radius, in mm. Without this and
            `support`, the cylinder touches the sides of the grid, or is the field of view.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.

    Example:
        >>> image = emitomo.read_image("image.nii.gz")
        >>> layout = emitomo.SinogramLayout(emitomo.read_scanner("ring.toml"))
        >>> emitomo.SinogramProjector(layout, image.grid).forward(image.data).shape
        (24, 9, 47)
    """

    def __init__(
        self,
        layout: SinogramLayout,
        grid: Grid,
        *,
        resolution_mm: ArrayLike = 0.0,
        axes: str = DEFAULT_AXES,
        centre_mm: ArrayLike = 0.0,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> None:
        place = Placement(
            layout.scanner, parse_axes(axes), finite_numbers(centre_mm, "centre_mm", 3)
        )
        mask = place.support(grid := as_grid(grid), support, support_radius_mm)
        super().__init__(place, layout.shape, grid, resolution_mm, mask, threads)
        self.layout, self._kernel = layout, SinogramKernel(lors_of(layout), self._space)
        self._chain = self._wrapped(self._kernel)

    def _column_costs(self) -> Doubles:
        return self._kernel.column_costs()


class LinesProjector(_PetProjector):
    """From an image to the line integrals of some bins of a sinogram."""

    _ARGUMENTS = ("support", "threads")

    def __init__(
        self,
        place: Placement,
        lines: Lines,
        shape: tuple[int, ...],
        grid: Grid,
        resolution_mm: ArrayLike,
        support: Mask,
        threads: int | None,
    ) -> None:
        super().__init__(place, shape, grid, resolution_mm, support, threads)
        self._chain = self._wrapped(SinogramKernel(lines, self._space))


class EventProjector(_PetProjector):
    """From an image to the line integral of each event. Events are dealt in turn to the views."""

    _ARGUMENTS = ("support", "threads")  # the others follow from its scan and its grid

    def __init__(
        self,
        place: Placement,
        pairs: NDArray[np.int32],
        grid: Grid,
        resolution_mm: ArrayLike,
        support: Mask,
        threads: int | None,
        timing: TimeOfFlight | None = None,
        times: NDArray[np.int16] | None = None,
    ) -> None:
        super().__init__(place, pairs.shape[1::-1], grid, resolution_mm, support, threads)
        self._chain = self._wrapped(EventKernel(place.scanner, pairs, self._space, timing, times))

    def _column_costs(self) -> Doubles:
        return np.broadcast_to(1.0, self.data_shape)

    def through_model(
        self, source: Callable[[Space, Floats, int], None], slab: Floats, first: int
    ) -> None:
        """Fill a slab from another back-projection into this projector's space."""
        self._wrapped(_Source(partial(source, self._space))).back(
            slab, np.zeros(0, np.intp), slab, first
        )


@dataclass(frozen=True)
class _Source:
    """A kernel that has no data, and so no forward projection."""

    fill: Callable[[Floats, int], None]

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        raise TypeError("there are no data to project into")

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self.fill(slab, first_plane)
