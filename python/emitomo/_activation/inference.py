"""The statistic under each relabelling, and the p-values that follow."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Indices
from emitomo._core.threads import in_threads

from .model import Model
from .spatial import Spatial
from .variance import MaskedGaussian

_TIE = 1e-9  # a statistic this near the true one is as large
_BATCH_VALUES, _BLOCK_VOXELS = 2**22, 1024


@dataclass(frozen=True)
class Inference:
    """For each voxel of the mask, but for the largest value in each relabelling.

    `extremity` is what is tested: the statistic, or on both sides its size.
    """

    statistic: Doubles
    extremity: Doubles
    p_uncorrected: Doubles
    maxima: Doubles
    spatial_maxima: dict[str, Doubles]

    @property
    def p_fwe(self) -> Doubles:
        return share_as_large(self.maxima, self.extremity)


def share_as_large(null: Any, values: Any) -> Doubles:
    return 1 - np.searchsorted(np.sort(null), _least_tie(values)) / len(null)


def _least_tie(values: Any) -> Doubles:
    return values - _TIE * (1 + np.abs(values))


class _Fits:
    """With the nuisance taken out of both sides, a fit is one product with an orthonormal basis."""

    def __init__(self, model: Model, scans: Any, smoothing: MaskedGaussian | None) -> None:
        self.model, self.smoothing = model, smoothing
        self.data = data = (
            np.array(scans, float) if model.summary is None else model.summary @ scans
        )
        size = np.einsum("ij,ij->j", data, data)
        for first in range(0, data.shape[1], _BLOCK_VOXELS):
            block = data[:, first : first + _BLOCK_VOXELS]
            block -= model.nuisance @ (model.nuisance.T @ block)
        self.squares = np.einsum("ij,ij->j", data, data)
        steady = self.squares <= 1e-20 * size  # a voxel that never changes has a statistic of 0
        data[:, steady], self.squares[steady] = 0, 0
        self.least = np.maximum(1e-14 * self.squares, 1e-300)
        self.scale = np.sqrt(model.freedom) if model.tested == 1 else model.freedom / model.tested

    def _bases(self, labels: Indices) -> Doubles:
        """[relabelling, column, observation]. A column that the others explain is left at zero."""
        columns, fixed = self.model.columns(labels), self.model.fixed
        lengths = np.linalg.norm(columns, axis=1)
        bases, triangles = np.linalg.qr(columns - fixed @ (fixed.T @ columns))
        kept = np.diagonal(triangles, axis1=1, axis2=2)
        signs = np.sign(kept) * (np.abs(kept) > 1e-8 * lengths)
        return (bases * signs[:, None]).swapaxes(1, 2).copy()

    def ratios(self, labels: Indices) -> Iterator[tuple[slice, Doubles]]:
        """Runs of voxels, and [relabelling, voxel] in each. Times `scale`, they are t or F.

        Each run overwrites the last, as new arrays would cost more than the arithmetic.
        """
        bases, total = self._bases(labels), len(self.squares)
        step = total if self.smoothing else min(total, _BLOCK_VOXELS)
        rows = bases.reshape(-1, len(self.data))
        products, sums = np.empty((len(rows), step)), np.empty((len(bases), step))
        for first in range(0, total, step):
            voxels, count = slice(first, first + step), min(step, total - first)
            fitted = np.matmul(rows, self.data[:, voxels], out=products[:, :count])
            fitted, left = fitted.reshape(*bases.shape[:2], -1), sums[:, :count]
            np.einsum("pqv,pqv->pv", fitted, fitted, out=left)
            np.subtract(self.squares[voxels], left, out=left)
            for row in left if self.smoothing else ():
                row[:] = self.smoothing(row)  # type: ignore[misc]
            np.maximum(left, self.least[voxels], out=left)
            if self.model.tested == 1:
                yield voxels, np.divide(fitted[:, -1], np.sqrt(left, out=left), out=left)
            else:
                tested = fitted[:, -self.model.tested :]
                yield voxels, np.divide(np.einsum("pqv,pqv->pv", tested, tested), left, out=left)


def infer(
    model: Model,
    scans: Any,
    labels: Indices,
    *,
    two_sided: bool = False,
    smoothing: MaskedGaussian | None = None,
    spatial: Mapping[str, Spatial] | None = None,
    threads: int | None = None,
) -> Inference:
    """`scans` is [scan, voxel], and `labels` is from `Relabelling.draw`."""
    fits, spatial = _Fits(model, scans, smoothing), spatial or {}
    true = np.concatenate([own[0] * fits.scale for _, own in fits.ratios(labels[:1])])
    extremity = np.abs(true) if two_sided else true
    bar = _least_tie(extremity) / fits.scale

    def tally(batch: Indices) -> tuple[Doubles, Any]:
        counts = np.zeros(len(true), np.uint8)
        tops, whole = (
            np.full(len(batch), -np.inf),
            np.empty((len(batch), len(true) * bool(spatial))),
        )
        for voxels, own in fits.ratios(batch):
            if spatial:
                np.multiply(own, fits.scale, out=whole[:, voxels])
            if two_sided:
                np.abs(own, out=own)
            np.maximum(tops, own.max(axis=1), out=tops)
            counts[voxels] = (own >= bar[voxels]).sum(axis=0, dtype=np.uint8)
        return np.array([tops * fits.scale, *(s.maxima(whole) for s in spatial.values())]), counts

    batch = int(np.clip(_BATCH_VALUES // len(true), 1, 128)) if smoothing or spatial else 128
    batches, tops, counts = np.split(labels, range(batch, len(labels), batch)), [], 0
    for first in range(0, len(batches), 64):
        for own_tops, own_counts in in_threads(tally, batches[first : first + 64], threads):
            tops.append(own_tops)
            counts += own_counts.astype(int)
    maxima, *others = np.hstack(tops)
    p_values = np.asarray(counts) / len(labels)
    return Inference(true, extremity, p_values, maxima, dict(zip(spatial, others, strict=True)))
