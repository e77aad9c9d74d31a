"""The head in a scan: its voxels, its curve, and when each tracer reaches it."""

from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Mask, finite_number, positive_number
from emitomo._core.errors import InputError, warn
from emitomo._core.image import Image
from emitomo._core.support import as_mask

from .scan import Scan
from .separation import ArterialInputs
from .signals import local_means, rise_time

_HEAD = 0.3  # of a high integral
_CLEAR = 0.05  # of the curve's peak: a frame that should hold this much is never empty


class Head:
    """`inside` are the voxels to solve, and `voxels` those of the head, whose mean is `curve`.

    `unmeasured` are in a slice that some frame lacks. Blank frames are taken out of the scan.
    """

    def __init__(self, scan: Scan, mask: Image | None) -> None:
        empty = scan.empty_frames()
        if empty.any():
            levels = np.array([np.nansum(frame) for frame in scan.voxels]) * scan.scales
            came = np.maximum.accumulate(levels) >= 0.01 * levels.max()
            scan.leave_out(empty & (came | np.isnan(scan.voxels[:, 0])))
        self._scan, total = scan, scan.integrals(scan.frames.seconds)
        self.inside: Mask = np.isfinite(total) & (total > 0)
        if mask is not None:
            self.inside &= scan.flat(as_mask(mask, scan.grid, "mask")) > 0  # type: ignore[arg-type]
        if not self.inside.any():
            raise InputError("the image has no activity" + " within the mask" * (mask is not None))
        sample = total[self.inside][:: max(np.count_nonzero(self.inside) // 50000, 1)]
        self.voxels: Mask = self.inside & (total >= _HEAD * np.percentile(sample, 99))
        self.curve = self._mean_of(self.voxels)
        self.unmeasured, lacking = np.zeros_like(self.inside), []
        for n in np.flatnonzero(self.curve > _CLEAR * self.curve.max()):
            if (blank := scan.blank_slices(scan.voxels[n], self.voxels)).any():
                self.unmeasured |= blank
                lacking.append(str(scan.numbers[n]))
        if not (self.voxels & ~self.unmeasured).any():
            raise InputError(f"every slice is blank in one of the frames {', '.join(lacking)}")
        if lacking:
            warn(f"frame {', '.join(lacking[:9])} has blank slices, where the maps are NaN")
            self.curve = self._mean_of(self.voxels & ~self.unmeasured)

    def _mean_of(self, voxels: Mask) -> Doubles:
        with np.errstate(invalid="ignore"):
            sums = self._scan.voxels @ voxels.astype(np.float32)
        if not np.isfinite(sums).all():
            sums = self._scan.voxels[:, voxels].sum(axis=1)
        return sums * self._scan.scales / np.count_nonzero(voxels)

    def leave_out_early_blanks(self, inputs: ArterialInputs, delay_s: float) -> bool:
        """Only the blood tells whether the tracer had come by an empty frame at the start."""
        scan = self._scan
        if not (empty := (self.curve == 0) & scan.empty_frames()).any():
            return False
        usual = scan.frames.responses(inputs, np.array([50.0]), 0.8, delay_s)
        expected = (usual.water + 0.4 * usual.oxygen)[0]
        scan.leave_out(blank := empty & (expected > 2 * _CLEAR * expected.max()))
        self.curve = self.curve[~blank]
        return bool(blank.any())


def fitted_delay(
    scan: Scan,
    inputs: ArterialInputs,
    curve: Doubles,
    stated_s: float | None,
    partition: float,
    record: dict[str, Any],
) -> float:
    frames, total = scan.frames, inputs.water + inputs.oxygen
    scan.require_cover(inputs.seconds, -30 if stated_s is None else stated_s)
    if total[0] > 0.25 * total.max():
        raise InputError(
            f"the blood curve starts at {inputs.seconds[0]:g} s, after the tracer came"
        )
    if stated_s is None:
        rise = frames.rise(curve, -np.inf, inputs.second_s or np.inf)
        if rise is None or np.count_nonzero(frames.within(rise - 10, rise + 60)) < 4:
            kind = "is static, so it has" if len(curve) == 1 else "has"
            raise InputError(
                f"the scan {kind} too few early frames to fit the delay; give `delay_s`"
            )
        if not -29 < (delay := frames.delay(inputs, curve, rise, partition)) < 59:
            raise InputError("no delay from -30 to 60 s fits; blood and scan must share one clock")
        scan.require_cover(inputs.seconds, delay)
    else:
        delay = finite_number(stated_s, "delay_s")
    record |= {"delay_s": delay, "delay_fitted": stated_s is None}
    return delay


def integration_windows(
    scan: Scan, inputs: ArterialInputs, curve: Doubles, delay_s: float, lengths: dict[str, float]
) -> dict[str, tuple[float, float]]:
    """From each tracer's rise in the head, or in the blood if the head shows none."""
    frames, windows = scan.frames, {}
    switch = np.inf if inputs.second_s is None else inputs.second_s - delay_s
    phases = (-np.inf, switch), (switch - 10, np.inf)
    for name, (start, end) in zip(inputs.order.split("-"), phases, strict=False):
        own = (inputs.seconds - delay_s >= start) & (inputs.seconds - delay_s < end)
        level = local_means(inputs.seconds, getattr(inputs, name), 2)[own]
        rise = in_blood = (
            rise_time(inputs.seconds[own], level, 0.05) - delay_s if own.any() else end
        )
        if (seen := frames.rise(curve, start, end)) is not None and abs(seen - in_blood) < 30:
            rise = seen
        rise, length = (
            max(rise, frames.starts[0]),
            positive_number(lengths[name], f"{name}_seconds"),
        )
        windows[name] = float(rise), float(min(rise + length, end + 10, frames.ends[-1]))
        if frames.within(*windows[name]).sum() < min(length, 15):
            raise InputError(f"the frames, up to {frames.ends[-1]:g} s, hardly cover the {name}")
    if len({tuple(frames.within(*each) > 0) for each in windows.values()}) < len(windows):
        raise InputError("the two tracers need frames of their own")
    return windows
