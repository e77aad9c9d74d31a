"""The ray kernel, set up to trace several rays through the aperture for each pixel."""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Floats, Indices, padded
from emitomo._core.grid import Grid, affine_along, corner_indices
from emitomo._core.kernel import batches

from .blur import Layer
from .exposures import Exposures, select
from .optics import Optics, ParallelOptics, PinholeOptics

_SAMPLES_PER_CALL_AND_THREAD = 2 * 10**8  # between looks at Ctrl-C


class RayDrivenKernel:
    """Line integrals, times a factor for each pixel, blurred by the detector alone.

    The grid is about the scanner's centre, and `mu`, in 1/mm, is on it.
    """

    def __init__(
        self,
        exposures: Exposures,
        grid: Grid,
        axes: str,
        kernel: str,
        threads: int,
        *,
        rays: int,
        blur: bool,
        mu: Floats | None,
    ) -> None:
        self._exposures = exposures
        affine, attenuation = affine_along(grid, axes), None if mu is None else padded(mu)
        self._kernel = _kernels.RayKernel(grid.shape, affine[:3, :3], attenuation, kernel, threads)
        beyond = float(np.linalg.norm(corner_indices(grid) @ affine[:3].T, axis=1).max())
        in_head = np.array([_bundles(each, rays, blur, beyond) for each in exposures.optics])
        to_index = (np.linalg.inv(affine) @ np.linalg.inv(exposures.ways()))[:, :3]
        bundles = np.einsum("eab,ersnb->ersna", to_index, in_head[exposures.kinds])
        self._bundles = np.ascontiguousarray(bundles)
        self._gains = np.array(
            [each.counts_per_line_integral() / rays for each in exposures.optics], "f4"
        )
        self._blurs = [_blur_matrices(each) for each in exposures.optics] if blur else None
        samples = rays * self._gains[0].size * max(grid.shape)
        self._per_call = max(1, threads * _SAMPLES_PER_CALL_AND_THREAD // samples)

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        volume = padded(image)
        items, places = select(self._exposures.views, views)
        wanted = np.tile([0, out.shape[2]], (len(views), 1)) if spans is None else spans
        if self._blurs is not None:
            halo = max(np.abs(across.offsets).max() for across, _ in self._blurs)
            wanted = wanted + np.array([-halo, halo])
        out[:] = 0
        for batch in batches(len(items), self._per_call):
            integrals = np.empty((len(items[batch]), *out.shape[1:]), np.float32)
            own_spans = wanted[places[batch]].astype(np.int32)
            self._kernel.forward(self._bundles[items[batch]], own_spans, volume, integrals)
            for item, place, view in zip(items[batch], places[batch], integrals, strict=True):
                kind = self._exposures.kinds[item]
                out[place] += self._gains[kind] * self._blurred(view, kind, adjoint=False)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        items, places = select(self._exposures.views, views)
        slab[:] = 0
        for batch in batches(len(items), self._per_call):
            pairs = zip(self._exposures.kinds[items[batch]], places[batch], strict=True)
            values = [self._blurred(self._gains[k] * data[p], k, adjoint=True) for k, p in pairs]
            self._kernel.add_back(
                self._bundles[items[batch]], np.array(values, order="C"), slab, first_plane
            )

    def _blurred(self, view: Floats, kind: int, *, adjoint: bool) -> Floats:
        if self._blurs is None:
            return view
        across, along = (each.T if adjoint else each for each in self._blurs[kind])
        return (across @ (along @ view).T).T


def _blur_matrices(optics: Optics) -> list[Any]:
    """For the columns, then for the rows."""
    layer, matrices = Layer(-np.inf, np.inf, np.zeros(2)), []
    for axis, count in enumerate(optics.detector.shape[::-1]):
        taps = layer.taps(optics, axis, np.arange(float(count))).astype(np.float32)
        matrices.append(
            sparse.dia_array((taps, len(taps) // 2 - np.arange(len(taps))), (count, count))
        )
    return matrices


def _bundles(optics: Optics, rays: int, blur: bool, beyond_mm: float) -> Doubles:
    """[ray, start or direction, at pixel 0 or per column or per row, the way to the aperture]."""
    pattern = _pattern(rays)
    aperture, within_pixel = blur * pattern[:, :2], pattern[:, 2:] / np.sqrt(12)
    bundles = np.zeros((rays, 2, 3, 4))
    start, direction = bundles[:, 0], bundles[:, 1]
    start[:, 0, 3] = direction[:, 0, 1] = 1
    matrix = optics.matrix()
    per_pixel = 1 / matrix[[0, 1], [0, 2]]
    if isinstance(optics, PinholeOptics):
        start[:, 0, ::2] = aperture * optics.hole_sigma_mm
        slopes = (within_pixel - matrix[:2, 1]) * per_pixel
        direction[:, 0, ::2] = slopes + start[:, 0, ::2] / optics.distance_mm
        direction[:, [1, 2], [0, 2]] = per_pixel
    elif isinstance(optics, ParallelOptics):
        slope, intercept = optics.spread
        direction[:, 0, ::2] = aperture * slope
        start[:, 0, ::2] = (within_pixel - matrix[:2, 3]) * per_pixel + aperture * intercept
        start[:, [1, 2], [0, 2]] = per_pixel
        start[:, 0] -= beyond_mm * direction[:, 0]  # the grid may reach behind the collimator
    return bundles


@cache
def _pattern(count: int) -> Doubles:
    """Rows of a place in a disk and one in a square, with mean 0 and, if enough, covariance 1."""
    n = np.arange(count) + 0.5
    disk = np.sqrt(n) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * n)
    points = np.column_stack([disk.real, disk.imag, n * np.sqrt(2) % 1, n * np.sqrt(3) % 1])
    points -= points.mean(axis=0)
    if count < 5:
        return points / np.maximum(points.std(axis=0), 1e-9)
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / count), points.T).T
