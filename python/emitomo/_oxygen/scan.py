"""A dynamic image, brought to the unit and the clock of its blood curve."""

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Mask, finite_number
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import InputError, warn
from emitomo._core.image import ARBITRARY_UNIT
from emitomo._core.isotopes import Isotope, decays_per_becquerel
from emitomo._core.units import BQ_PER_ML, becquerels_per_ml

from .blood import DECAY_PER_S, LONGEST_S, OXYGEN_15
from .tissue import Frames

_LEAST_IN_A_SLICE = 9


class Scan:
    """`voxels` is [frame, voxel], as stored. Times `scales`, it is for each g, at time zero."""

    def __init__(
        self, image: DynamicImage, blood_unit: str, density: float, end_s: float | None = None
    ) -> None:
        if not isinstance(image, DynamicImage):
            raise InputError(f"image must be a DynamicImage, not {type(image).__name__}")
        if image.isotope and Isotope.named(image.isotope) != OXYGEN_15:
            raise InputError(f"the image is of {image.isotope}, and not of O-15")
        count = len(image)
        if end_s is not None:
            ends = image.start_seconds + image.seconds
            if not (count := int(np.count_nonzero(ends <= finite_number(end_s, "end_s") + 1e-3))):
                raise InputError(f"no frame ends by {end_s:g} s")
        self.frames = frames = Frames(image.start_seconds[:count], image.seconds[:count])
        zero = image.decay_corrected_to_s
        if max(abs(frames.starts[0]), frames.ends[-1], abs(zero or 0)) > LONGEST_S:
            raise InputError("the frames' times are too long for oxygen-15; they must be seconds")
        if zero is None:
            decay = frames.seconds / decays_per_becquerel(OXYGEN_15, frames.starts, frames.seconds)
        else:
            decay = np.full(count, np.exp(DECAY_PER_S * zero))
        self.scales: Doubles = decay * _unit_scale(image.unit, blood_unit) / density
        self.grid, self.numbers = image.grid, np.arange(1, count + 1)
        self._order = "F" if image.data.flags.f_contiguous else "C"
        self.voxels: Floats = self.flat(image.data[..., :count]).T

    def empty_frames(self) -> Mask:
        """A sample of its voxels shows most frames to hold something."""
        return np.array([not (_holds(f[::101]).any() or _holds(f).any()) for f in self.voxels])

    def leave_out(self, blank: Mask) -> None:
        """Frames that hold nothing where there was activity were not measured."""
        if blank.all():
            raise InputError("the image has no activity")
        for n in np.flatnonzero(blank):
            warn(
                f"frame {self.numbers[n]}, from {self.frames.starts[n]:g} to "
                f"{self.frames.ends[n]:g} s, is blank and is left out"
            )
        if blank.any():
            self.frames = Frames(self.frames.starts[~blank], self.frames.seconds[~blank])
            self.voxels, self.scales = self.voxels[~blank], self.scales[~blank]
            self.numbers = self.numbers[~blank]

    def blank_slices(self, values: Floats | Doubles, head: Mask) -> Mask:
        """The voxels of each slice, along any axis, that cuts the head and yet holds nothing."""
        blank = np.zeros(self.grid.shape, bool, order=self._order)  # type: ignore[call-overload]
        held = _holds(values)
        if (head & ~held).any():
            held, head = self.volume(held), self.volume(head)  # type: ignore[arg-type, assignment]
            for others in ((0, 1), (0, 2), (1, 2)):
                cuts = head.sum(axis=others, keepdims=True) >= _LEAST_IN_A_SLICE
                blank |= cuts & ~held.any(axis=others, keepdims=True)
        return self.flat(blank)  # type: ignore[return-value]

    def flat(self, volume: Floats) -> Floats:
        """With its voxels along one axis, in the order that needs no copy of the scan."""
        return volume.reshape(-1, *volume.shape[3:], order=self._order)  # type: ignore[call-overload]

    def volume(self, values: Doubles) -> Doubles:
        return values.reshape(self.grid.shape, order=self._order)  # type: ignore[call-overload]

    def integrals(self, seconds: Doubles) -> Doubles:
        """With a weight for each frame along the last axis."""
        with np.errstate(invalid="ignore", over="ignore"):
            return ((seconds * self.scales).astype(np.float32) @ self.voxels).astype(float)

    def require_cover(self, seconds: Doubles, delay_s: float = 0.0) -> None:
        end, slack = self.frames.ends[-1], min(1.5 * (seconds[-1] - seconds[-2]), 15) + 1
        if seconds[-1] + max(-delay_s, 0) < end - slack:
            raise InputError(
                f"the blood curve ends at {seconds[-1]:g} s, before the scan does at {end:g} s; "
                "`end_s` leaves out the later frames"
            )
        if (short := end - seconds[-1] + delay_s) > slack + 10:
            warn(
                f"once moved by its delay the blood curve is {short:.0f} s short, and is held level"
            )


def _holds(values: Floats | Doubles) -> Mask:
    return (values > 0) | (values < 0)  # and so not NaN


def _unit_scale(image: str, blood: str) -> float:
    scale = becquerels_per_ml(image)
    if scale and blood == BQ_PER_ML:
        return scale
    if image == blood != ARBITRARY_UNIT:
        return 1.0
    if scale:
        raise InputError(
            f"the blood's unit ({blood}) is unknown; give `read_blood(unit=...)` or "
            "`calibration_factor`"
        )
    raise InputError(
        f"the image's unit ({image}) is unknown; give `read_dynamic(unit=...)`, such as Bq/mL"
    )
