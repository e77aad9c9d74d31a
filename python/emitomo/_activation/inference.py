"""The statistic under each relabelling, and the p-values that follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import FWHM_PER_SIGMA, Doubles, Indices, Mask
from emitomo._core.threads import in_threads

from .model import Model

_TIE = 1e-9  # a statistic this near the true one is as large
_BATCH_VALUES, _BLOCK_VOXELS = 2**22, 1024


@dataclass(frozen=True)
class Inference:
    """For each voxel of the mask, but for the largest statistic and cluster of each relabelling."""

    statistic: Doubles
    p_uncorrected: Doubles
    maxima: Doubles
    largest_clusters: Indices

    @property
    def p_fwe(self) -> Doubles:
        return share_as_large(self.maxima, self.statistic)


def share_as_large(null: Any, values: Any) -> Doubles:
    return 1 - np.searchsorted(np.sort(null), _least_tie(values)) / len(null)


def _least_tie(values: Any) -> Doubles:
    return values - _TIE * (1 + np.abs(values))


def clusters(mask: Mask, above: Mask) -> Any:
    """Voxels that share a face or an edge are joined."""
    from scipy import ndimage

    volume = np.zeros(mask.shape, bool)
    volume[mask] = above
    return ndimage.label(volume, ndimage.generate_binary_structure(3, 2))[0][mask]


class MaskedGaussian:
    """A weighted mean within a mask. Each axis is a matrix, as BLAS beats a filter's loop."""

    def __init__(self, mask: Mask, fwhm_voxels: Doubles) -> None:
        mask = mask[tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(mask))]
        self.size, self.voxels, self.matrices = mask.size, np.flatnonzero(mask), []
        for side, fwhm in zip(mask.shape, fwhm_voxels, strict=True):
            apart = np.subtract.outer(range(side), range(side)) * FWHM_PER_SIGMA / max(fwhm, 1e-3)
            self.matrices.append(np.exp(-(apart**2) / 2) * (np.abs(apart) < 8))
        self.sums = self._blurred(np.ones(np.count_nonzero(mask)))

    def __call__(self, values: Doubles) -> Doubles:
        return self._blurred(values) / self.sums

    def _blurred(self, values: Doubles) -> Doubles:
        volume = np.zeros(self.size)
        volume[self.voxels] = values
        for matrix in self.matrices:  # each product also turns the axes round by one
            volume = volume.reshape(len(matrix), -1).T @ matrix
        return volume.take(self.voxels)


def infer(
    model: Model,
    scans: Any,
    labels: Indices,
    *,
    mask: Mask | None = None,
    smoothing: MaskedGaussian | None = None,
    cluster_threshold: float | None = None,
    threads: int | None = None,
) -> Inference:
    """`scans` is [scan, voxel], and `labels` is from `Relabelling.draw`.

    With the nuisance taken out of both sides, a fit is one product with an orthonormal basis.
    """
    data = np.array(scans, float) if model.summary is None else model.summary @ scans
    size = np.einsum("ij,ij->j", data, data)
    for first in range(0, data.shape[1], _BLOCK_VOXELS):
        block = data[:, first : first + _BLOCK_VOXELS]
        block -= model.nuisance @ (model.nuisance.T @ block)
    squares = np.einsum("ij,ij->j", data, data)
    steady = squares <= 1e-20 * size  # a voxel that never changes has a statistic of 0
    data[:, steady], squares[steady] = 0, 0
    least = np.maximum(1e-14 * squares, 1e-300)

    def statistics(bases: Doubles, voxels: slice = slice(None)) -> Doubles:
        fitted = (bases.reshape(-1, len(data)) @ data[:, voxels]).reshape(*bases.shape[:2], -1)
        left = squares[voxels] - np.einsum("pqv,pqv->pv", fitted, fitted)
        left = np.array([smoothing(each) for each in left]) if smoothing else left
        np.sqrt(np.maximum(left, least[voxels], out=left), out=left)
        return np.divide(fitted[:, -1], left, out=left)

    scale = np.sqrt(model.freedom)
    true = statistics(_bases(model, labels[:1]))[0]
    bar, by_volume = _least_tie(true * scale) / scale, bool(smoothing or cluster_threshold)

    def tally(batch: Indices) -> tuple[Any, ...]:
        bases, counts = _bases(model, batch), np.zeros(len(true), np.int32)
        tops, sizes = np.full(len(batch), -np.inf), []
        step = len(true) if by_volume else _BLOCK_VOXELS
        for voxels in (slice(n, n + step) for n in range(0, len(true), step)):
            own = statistics(bases, voxels)
            np.maximum(tops, own.max(axis=1), out=tops)
            counts[voxels] = (own >= bar[voxels]).sum(axis=0, dtype=np.uint8)
        for each in own if cluster_threshold and mask is not None else ():
            numbers = clusters(mask, each * scale > cluster_threshold)  # type: ignore[arg-type]
            sizes.append(np.bincount(numbers)[1:].max(initial=0))
        return tops, sizes, counts.astype(np.uint8)

    batch = int(np.clip(_BATCH_VALUES // len(true), 1, 128)) if by_volume else 128
    batches, tops, sizes, counts = np.split(labels, range(batch, len(labels), batch)), [], [], 0
    for first in range(0, len(batches), 64):
        for own in in_threads(tally, batches[first : first + 64], threads):
            tops.append(own[0])
            sizes += own[1]
            counts += own[2].astype(int)
    p_values = np.asarray(counts) / len(labels)
    return Inference(true * scale, p_values, np.concatenate(tops) * scale, np.array(sizes, np.intp))


def _bases(model: Model, labels: Indices) -> Doubles:
    """[relabelling, column, observation]. A column that the others explain is left at zero."""
    columns = model.codes[labels]
    lengths = np.linalg.norm(columns, axis=1)
    bases, triangles = np.linalg.qr(columns - model.nuisance @ (model.nuisance.T @ columns))
    kept = np.diagonal(triangles, axis1=1, axis2=2)
    return (
        (bases * (np.sign(kept) * (np.abs(kept) > 1e-8 * lengths))[:, None]).swapaxes(1, 2).copy()
    )
