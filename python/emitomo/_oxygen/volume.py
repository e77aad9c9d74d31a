"""The volume of blood: from a scan of carbon monoxide, and as the look-up takes it."""

from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Mask, positive_number
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import InputError, warn
from emitomo._core.image import Image

from .blood import BloodCurve
from .checks import check_decay_reference, check_living, within
from .head import Head
from .regional import Measurement
from .scan import Scan
from .signals import fine_times
from .solvers import LOOKUP_FLOWS
from .tissue import Responses

_USUAL_CBV = 0.04


def blood_volume(
    image: DynamicImage,
    blood: BloodCurve,
    *,
    density: float = 1.05,
    haematocrit_ratio: float = 0.85,
) -> Image:
    """Map the cerebral blood volume (CBV) from a scan of labelled carbon monoxide.

    Args:
        image: The frames, from after the tracer has mixed with the blood.
        blood: Samples of whole blood from the same period.
        density: The density of the brain, in g/mL.
        haematocrit_ratio: The haematocrit of small vessels divided by that of large ones.

    Returns:
        The CBV, as an `Image` in mL/g.

    Example:
        >>> frames, blood = emitomo.read_dynamic("co.nii.gz"), emitomo.read_blood("co-blood.tsv")
        >>> cbv = emitomo.blood_volume(frames, blood)
        >>> round(float(cbv.data.mean()), 2), cbv.unit
        (0.04, 'mL/g')
    """
    return measure_volume(image, blood, density=density, haematocrit_ratio=haematocrit_ratio)[0]


def measure_volume(
    image: DynamicImage,
    blood: BloodCurve,
    *,
    density: float = 1.05,
    haematocrit_ratio: float = 0.85,
    end_s: float | None = None,
) -> tuple[Image, Measurement]:
    if not isinstance(blood, BloodCurve):
        raise InputError(f"blood must be a BloodCurve, not {type(blood).__name__}")
    blood = blood.corrected(dispersion_s=0)  # the level is steady
    scan = Scan(image, blood.unit, within(density, "density", 0.5, 2, "g/mL"), end_s)
    check_decay_reference(image, blood.record)
    scan.leave_out(scan.empty_frames())
    head = Head(scan, None)
    frames, ratio = scan.frames, within(haematocrit_ratio, "haematocrit_ratio", 0.3, 1.2, "1")
    seconds, activity = _measured(blood, frames.starts[0], frames.ends[-1])
    times = fine_times(frames.starts[0], frames.ends[-1])
    levels = frames.means(times, np.interp(times, seconds, activity))[0]
    level = levels @ frames.seconds
    volumes = scan.integrals(frames.seconds) / positive_number(
        level * ratio, "the blood's activity"
    )
    volumes[head.unmeasured] = np.nan
    check_living("co", volumes[head.voxels])
    nothing, curves = (
        np.zeros((len(LOOKUP_FLOWS), len(levels))),
        {"seconds": seconds, "CO": activity},
    )
    model: Any = Responses(nothing, nothing, levels), np.ones(len(levels)), ("cbv",), {}, ratio, 0.0
    measurement = Measurement("carbon monoxide", scan, curves, *model)
    return Image(scan.volume(volumes), scan.grid, unit="mL/g"), measurement


def _measured(blood: BloodCurve, start_s: float, end_s: float) -> tuple[Doubles, Doubles]:
    """Once the gas has mixed, no sample is zero."""
    blank = (blood.activity == 0) & (blood.seconds >= start_s) & (blood.seconds <= end_s)
    seconds = blood.seconds[~blank]
    if not seconds.size or seconds[0] > end_s or seconds[-1] < start_s:
        raise InputError("no sample of the carbon monoxide in the blood lies within its scan")
    if blank.any():
        warn(f"the carbon monoxide's blood is zero at {blood.seconds[blank][0]:g} s; left out")
    return seconds, blood.activity[~blank]


def volumes_inside(
    cbv: float | Image | None, scan: Scan, head: Head, record: dict[str, Any]
) -> tuple[Doubles, Mask]:
    """In mL/g for each voxel to solve, and where an image of it has no value."""
    if cbv is None:
        warn(f"taking a CBV of {_USUAL_CBV} mL/g (`cbv` or `blood_volume` overrides)")
    if not isinstance(cbv, Image):
        record["cbv"] = within(_USUAL_CBV if cbv is None else cbv, "cbv", 0, 0.5, "mL/g")
        if record["cbv"]:  # 0 asks for no correction
            check_living("cbv", record["cbv"])
        values = np.full(np.count_nonzero(head.inside), record["cbv"])
        return values, np.zeros(len(values), bool)
    values = scan.flat(cbv.resampled(scan.grid).data).astype(float)
    unknown = np.isnan(values) | scan.blank_slices(values, head.voxels)
    values = np.nan_to_num(values) / (100 if "100" in cbv.unit or "%" in cbv.unit else 1)
    if not (known := head.inside & (values != 0)).any():
        raise InputError("the image of CBV is empty where the scan has activity")
    record["cbv"] = "image"
    within(float(np.median(values[known])), "the median of the CBV image", -0.01, 0.5, "mL/g")
    check_living("cbv", values[known & head.voxels])
    if count := np.count_nonzero(unknown & head.voxels):
        warn(f"the image of CBV has no value in {count} voxels of the head, whose OEF is NaN")
    return values[head.inside], unknown[head.inside]
