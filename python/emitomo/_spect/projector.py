"""The SPECT projector."""

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, Floats, Indices, positive_integer
from emitomo._core.attenuation import in_per_mm
from emitomo._core.blocks import Blocks
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.grid import Grid, affine_along
from emitomo._core.image import Image, as_grid
from emitomo._core.kernel import Kernel, Masked, Resliced, Slicing
from emitomo._core.projector import ScannerProjector, interleaved
from emitomo._core.stacked_kernels import Stacked, StackedPatches

from .camera import lacks_energy
from .exposures import Exposures
from .field_of_view import choose_support
from .geometry import SpectGeometry, about_centre
from .half_columns import PairedColumns, needs_half_columns, with_half_columns
from .padded import Padded, margins_for, padded_grid
from .sheets.kernel import SheetKernel
from .sheets.lattice import lines_along, runs_of_orbits, stray_angle, turning_shows
from .tails import Tailed, TailedPatches, Tails
from .transmission import transmissions
from .voxel_driven import VoxelDrivenKernel

_MOST_RAYS = 1000
# A smaller image takes little time anyway, and its sheets would be few and coarse.
_FEWEST_VOXELS_FOR_SHEETS = 2**17


class SpectProjector(ScannerProjector):
    """The projector of a SPECT camera, with pinholes or with parallel holes.

    It takes an image of the photons emitted per mL to the photons counted in each pixel, indexed
    [view, row, column].

    Args:
        geometry: The orbits, the collimator and the detector.
        grid: The grid of the image.
        blur: Whether to model the blur that the geometry describes.
        mu: An attenuation map on any grid, as an `Image` whose unit is '1/cm' or '1/mm'.
        rays: The number of rays to trace for each pixel, in place of projecting each voxel. This is
            slower.
        sheets: Whether to add up voxels of nearly equal depth first, wherever the orbits allow.
            This is faster, and agrees with projecting each voxel to about 1%. By default it is done
            for all but small grids.
        support: A mask of the voxels that may hold activity, or an image that is positive in them.
        support_radius_mm: Use only a cylinder about z with this radius, in mm. Without this and
            `support`, the cylinder touches the sides of the grid, and keeps clear of any pinhole.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.

    Example:
        >>> image = emitomo.read_image("image.nii.gz")
        >>> geometry = emitomo.read_spect("scan.hs").geometry
        >>> emitomo.SpectProjector(geometry, image.grid).forward(image.data).shape
        (24, 8, 16)
    """

    def __init__(
        self,
        geometry: SpectGeometry,
        grid: Grid,
        *,
        blur: bool = True,
        mu: Image | None = None,
        rays: int | None = None,
        sheets: bool | None = None,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> None:
        grid = as_grid(grid)
        mask = choose_support(geometry, grid, support, support_radius_mm)
        super().__init__(grid, geometry.shape, mask, threads)
        self.geometry = geometry
        exposures, local = Exposures.of(geometry), about_centre(geometry, grid)
        blur = blur and any(each.describes_blur for each in exposures.optics)
        mu = None if mu is None else in_per_mm(mu)
        self._chain: Kernel
        self._voxels: VoxelDrivenKernel | None = None
        self._method = "voxels" if rays is None else "rays"
        if rays is None:
            body = None
            if mu is not None and mu.data.any():
                body = Image(mu.data, about_centre(geometry, mu.grid))
            self._chain = self._by_orbits(exposures, local, blur, body, sheets)
        elif sheets:
            raise InputError("choose `rays` or `sheets`, and not both")
        else:
            self._chain = self._by_rays(exposures, blur, mu, rays)
        if tails := Tails.of(exposures, self.threads, blur=blur):
            self._chain = Tailed(self._chain, tails)
            self._patches = self._patches and TailedPatches(self._patches, tails)
        self._add_back = getattr(self._chain, "add_back", None)
        if any(map(lacks_energy, geometry.collimators)):
            warn(
                "the photons' energy is not known, so none passes through the septa; give "
                "`isotope`, or the collimator's energy_kev"
            )

    def _by_rays(self, exposures: Exposures, blur: bool, mu: Image | None, rays: int) -> Kernel:
        geometry, grid = self.geometry, self.grid
        if positive_integer(rays, "rays") > _MOST_RAYS:
            raise InputError(f"rays must be at most {_MOST_RAYS}, not {rays}")
        from .ray_driven import RayDrivenKernel  # which loads SciPy

        margins = np.zeros((3, 2), np.intp) if mu is None else margins_for(mu, grid, geometry)
        wide = padded_grid(grid, margins)
        on_grid = None if mu is None else mu.resampled(wide).data
        setting = (about_centre(geometry, wide), geometry.axes, self.kernel, self.threads)
        kernel = RayDrivenKernel(exposures, *setting, rays=int(rays), blur=blur, mu=on_grid)
        return Masked(Padded(kernel, margins) if margins.any() else kernel, self.support)

    def _by_orbits(
        self, exposures: Exposures, grid: Grid, blur: bool, mu: Image | None, sheets: bool | None
    ) -> Kernel:
        """A stack with a kernel for each run of orbits that have one axis, or that have none."""
        axes, angle = self.geometry.axes, stray_angle(grid)
        affine, lengths = affine_along(grid, axes), [len(each) for each in self.geometry.orbits]
        runs = runs_of_orbits(exposures, lengths, affine, angle)
        if sheets and all(axis is None for _, axis in runs):
            warn("no orbit's rows all run along one axis, so `sheets` has no effect")
        is_large = np.count_nonzero(self.support) >= _FEWEST_VOXELS_FOR_SHEETS
        if not (is_large if sheets is None else sheets) or all(axis is None for _, axis in runs):
            self._voxels, chain = self._by_voxels(exposures, grid, blur, mu)
            return chain

        blocks, responses = Blocks(self.support), _responses(exposures, grid)
        numbers = np.concatenate([np.arange(length) for length in lengths])
        kernels: list[Kernel] = []
        for views, axis in runs:
            own, kernel = exposures.of_views(views.start, views.stop), None
            if axis is not None:
                lines = lines_along(axis, affine, blocks.runs, grid.shape[2], angle)
                if sheets or blur or not turning_shows(own, lines):
                    setting = responses, lines, blocks, axes, self.kernel, self.threads
                    kernel = SheetKernel(own, numbers[views][own.views], *setting, blur=blur, mu=mu)
            kernels.append(kernel or self._by_voxels(own, grid, blur, mu)[1])
        names = {"sheets" if isinstance(each, SheetKernel) else "voxels" for each in kernels}
        self._method = " and ".join(sorted(names))
        shapes = [(len(views), *self.data_shape[1:]) for views, _ in runs]
        stacked = Stacked(kernels, shapes, self.threads)
        halves = [each if isinstance(each, SheetKernel) else None for each in kernels]
        self._patches = StackedPatches.of(halves, stacked.ends)
        return stacked if len(kernels) > 1 else kernels[0]

    def _by_voxels(
        self, exposures: Exposures, grid: Grid, blur: bool, mu: Image | None
    ) -> tuple[VoxelDrivenKernel, Kernel]:
        """The kernel, and that with the steps around it."""
        axes, support = self.geometry.axes, self.support
        if slicing := _in_step_with_rows(exposures, grid, axes):
            grid, support = slicing.grid, slicing.to_new(support.astype(np.float32)) > 0
        setting = (grid, axes, support, self.kernel, self.threads)
        tables = None if mu is None else transmissions(exposures, mu, *setting)
        if halves := blur and needs_half_columns(exposures):
            exposures = with_half_columns(exposures)
        voxels = VoxelDrivenKernel(
            exposures,
            _responses(exposures, grid),
            *setting,
            blur=blur,
            columns_per_pixel=2 if halves else 1,
            transmissions=tables,
        )
        kernel: Kernel = PairedColumns(voxels) if halves else voxels
        return voxels, Masked(Resliced(kernel, slicing), self.support) if slicing else kernel

    def subsets(self, count: int) -> list[Indices]:
        """Divide the views into `count` subsets, and return the view numbers of each.

        Subset s holds the views s, s + count, s + 2 count, and so on, of each orbit.
        """
        return interleaved([len(orbit) for orbit in self.geometry.orbits], count)

    def _column_costs(self) -> Doubles:
        if self._voxels is None:
            return super()._column_costs()
        return self._voxels.column_costs().reshape(*self.data_shape[::2], -1).sum(axis=2)

    def _forward(
        self, image: Floats, views: Indices, out: Floats, spans: Indices | None = None
    ) -> None:
        self._chain.forward(image, views, out, spans)

    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._chain.back(data, views, slab, first_plane)


def _responses(exposures: Exposures, grid: Grid) -> Floats:
    responses = np.array([each.response(*each.pixel_slopes()) for each in exposures.optics])
    if not grid.voxel_ml * responses.max() < np.finfo(np.float32).max:
        raise GeometryError("the apertures or the voxels are absurdly large; check their units")
    return (grid.voxel_ml * responses).astype(np.float32)


def _in_step_with_rows(exposures: Exposures, grid: Grid, axes: str) -> Slicing | None:
    """Through upright parallel holes, a slice lands on the same row in every view."""
    steps = np.abs(exposures.matrices() @ affine_along(grid, axes))[:, :, 2]
    if exposures.through_pinholes or np.abs(steps - [0, steps[0, 1], 0, 0]).max() > 1e-9:
        return None
    return Slicing.in_step(grid, 1 / steps[0, 1])
