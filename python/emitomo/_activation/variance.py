"""The smoothing of the variance, for a pseudo-t."""

import numpy as np

from emitomo._core.arrays import FWHM_PER_SIGMA, Doubles, Mask

KERNELS = ("gaussian", "spm")


class MaskedGaussian:
    """A weighted mean within a mask. Each axis is a matrix, as BLAS beats a filter's loop."""

    def __init__(self, mask: Mask, fwhm_voxels: Doubles, kernel: str) -> None:
        mask = mask[tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(mask))]
        self.size, self.voxels, self.matrices = mask.size, np.flatnonzero(mask), []
        taps = _spm_taps if kernel == "spm" else _taps
        for side, fwhm in zip(mask.shape, fwhm_voxels, strict=True):
            apart = np.abs(np.subtract.outer(range(side), range(side)))
            self.matrices.append(taps(apart, max(fwhm, 1e-3) / FWHM_PER_SIGMA))
        self.sums = self._blurred(np.ones(np.count_nonzero(mask)))

    def __call__(self, values: Doubles) -> Doubles:
        return self._blurred(values) / self.sums

    def _blurred(self, values: Doubles) -> Doubles:
        volume = np.zeros(self.size)
        volume[self.voxels] = values
        for matrix in self.matrices:  # each product also turns the axes round by one
            volume = volume.reshape(len(matrix), -1).T @ matrix
        return volume.take(self.voxels)


def _taps(apart: Doubles, sigma: float) -> Doubles:
    return np.exp(-((apart / sigma) ** 2) / 2) * (apart < 8 * sigma)


def _spm_taps(apart: Doubles, sigma: float) -> Doubles:
    """SPM smooths the linear interpolation of the voxels, and stops at six deviations."""
    from scipy.special import ndtr

    def twice_integrated(x: Doubles) -> Doubles:
        return x * ndtr(x / sigma) + sigma * np.exp(-((x / sigma) ** 2) / 2) / np.sqrt(2 * np.pi)

    before, at, after = (twice_integrated(step - apart) for step in (-1, 0, 1))
    return (before - 2 * at + after) * (apart <= np.floor(6 * sigma + 0.5))
