"""Which voxels are tested, and each scan's global value and scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Mask, finite_number, positive_number, real_array
from emitomo._core.errors import InputError, warn
from emitomo._core.image import Image
from emitomo._core.support import as_mask
from emitomo._registration.unmeasured import head_level

from .adjusted import Adjusted
from .design import Design, score_values, squeezed

_NORMALISATIONS = ("none", "proportional", "ancova")
_BRAIN = 0.6  # of the mean image's level
_USUAL_GRAND_MEAN = 50.0


@dataclass(frozen=True)
class Scaled:
    scans: Any  # [scan, voxel of the mask]
    mask: Mask
    global_values: Doubles  # before the scaling
    mean: Image


@dataclass(frozen=True)
class Scaling:
    """The arguments of `activation` that have these names."""

    global_normalisation: str
    global_values: str | Sequence[float]
    grand_mean: float | None
    threshold: float | None
    relative_threshold: float | None

    def check(self, design: Design) -> None:
        if self.global_normalisation not in _NORMALISATIONS:
            raise InputError(f"global_normalisation must be one of {', '.join(_NORMALISATIONS)}")
        for name in ("grand_mean", "relative_threshold"):
            if (value := getattr(self, name)) is not None:
                positive_number(value, name)
        if self.threshold is not None:
            finite_number(self.threshold, "threshold")
        self._given(design)

    def apply(self, design: Design, adjusted: Adjusted, mask: Image | None, signed: bool) -> Scaled:
        volumes, given = adjusted.volumes, self._given(design)
        inside = _wanted(adjusted, mask, everywhere=signed)
        if given is not None:
            levels = given
        elif self.global_values == "spm":
            levels = np.array([_spm_global(each) for each in volumes])
        else:
            levels = np.array([each[inside].mean(dtype=float) for each in volumes])
        factors = self._factors(design, levels)
        bars = [] if self.threshold is None else [self.threshold / factors]
        bars += [] if self.relative_threshold is None else [self.relative_threshold * levels]
        if bars:
            inside = adjusted.seen.copy() if mask is None else inside
            for volume, bar in zip(volumes, np.max(bars, axis=0), strict=True):
                inside &= volume > bar
            if not inside.any():
                raise InputError("no voxel is above the threshold in every scan")
        idle = self.global_normalisation == "none" and not self.relative_threshold
        if idle and not self.grand_mean and (given is not None or self.global_values != "mask"):
            warn("`global_values` has no effect, as nothing is normalised, scaled or cut by them")
        scans = volumes.reshape(len(volumes), -1).take(np.flatnonzero(inside), axis=1)
        mean = adjusted.mean
        if self.grand_mean:
            mean = Image(mean.data * (self.grand_mean / levels.mean()), mean.grid)
        return Scaled(
            scans if (factors == 1).all() else scans * factors[:, None], inside, levels, mean
        )

    def _given(self, design: Design) -> Doubles | None:
        if not isinstance(chosen := self.global_values, str):
            values = real_array(chosen, "global_values").astype(float)
            if values.shape != (len(design.images),) or not np.isfinite(values).all():
                raise InputError(
                    f"global_values needs a number for each of {len(design.images)} scans"
                )
            return values
        if chosen in ("mask", "spm"):
            return None
        if squeezed(chosen) not in design.scores:
            raise InputError(
                f"`global_values` must be mask, spm or a column of numbers: {chosen!r}"
            )
        return score_values(design, squeezed(chosen))

    def _factors(self, design: Design, levels: Doubles) -> Doubles:
        if self.global_normalisation == "proportional":
            if levels.min() <= 0:
                raise InputError(
                    f"{design.names[levels.argmin()]} has no positive mean to scale by; contrast "
                    "images need `global_normalisation='none'`"
                )
            return (self.grand_mean or _USUAL_GRAND_MEAN) / levels
        if self.grand_mean and levels.mean() <= 0:
            raise InputError("the scans have no positive mean to scale to `grand_mean`")
        return np.full(len(levels), self.grand_mean / levels.mean() if self.grand_mean else 1.0)


def _wanted(adjusted: Adjusted, mask: Image | None, *, everywhere: bool) -> Mask:
    seen, mean = adjusted.seen, adjusted.mean.data
    if mask is None:
        inside = seen if everywhere else seen & (mean > _BRAIN * head_level(mean))
    else:
        wanted = as_mask(mask, adjusted.mean.grid, "mask")
        if lost := np.count_nonzero(wanted & ~seen):
            warn(f"{lost} voxels of the mask are left out, as some scan has no value there")
        inside = wanted & seen
    if not inside.any():
        raise InputError("the mask is empty, or no voxel of it is in every scan")
    return inside


def _spm_global(volume: Floats) -> float:
    """The mean of the voxels that are above an eighth of the whole image's mean."""
    values = volume[np.isfinite(volume)].astype(float)
    above = values[values > values.mean() / 8]
    return float(above.mean()) if above.size else 0.0
