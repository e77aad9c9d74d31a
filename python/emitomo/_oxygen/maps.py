"""Maps of blood flow, blood volume and oxygen metabolism."""

import os
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Mask, finite_number, positive_number
from emitomo._core.assignment import immutable
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import InputError, noted, warn
from emitomo._core.image import Image

from . import solvers
from .blood import DECAY_PER_S, BloodCurve
from .scan import Scan
from .separation import ArterialInputs
from .signals import fine_times, local_means, rise_time
from .solvers import Flag
from .tissue import Responses

_UNITS = {"cbf": "mL/100 g/min", "oef": "fraction", "cmro2": "mL/100 g/min", "cbv": "mL/g"}
_USUAL_CBV = 0.04
_HEAD = 0.3  # of a high integral


@immutable
@dataclass(frozen=True, eq=False)
class OxygenMaps:
    """`images` has 'cbf', and as far as the scan gives them 'oef', 'cmro2' and 'cbv'.

    `flags` is 0 where there is one solution and 1 outside the mask, where the maps are 0. It is 2
    for no solution and 3 for several, where they are NaN, and 4 for an OEF beyond 0 to 1, which is
    kept. `head` marks the active voxels, and `record` has the settings and any warnings.
    """

    images: dict[str, Image]
    flags: Image
    head: Mask
    inputs: ArterialInputs
    record: dict[str, Any]

    def __getitem__(self, name: str) -> Image:
        return self.images[name]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write each map, flags.nii.gz, inputs.tsv, record.json and report.png."""
        from emitomo._plot.oxygen_report import save_maps

        save_maps(self, folder)


def oxygen_maps(
    image: DynamicImage,
    inputs: ArterialInputs,
    *,
    algorithm: str = "lookup",
    cbv: float | Image | None = None,
    cbf: Image | None = None,
    oxygen_content: float | None = None,
    delay_s: float | None = None,
    water_seconds: float = 90.0,
    oxygen_seconds: float = 180.0,
    end_s: float | None = None,
    mask: Image | None = None,
    density: float = 1.05,
    partition: float = 0.8,
    haematocrit_ratio: float = 0.85,
    venous_fraction: float = 0.835,
) -> OxygenMaps:
    """Map a scan of both tracers, of water alone, or of oxygen alone.

    Args:
        image: The frames.
        inputs: From `separate_input`. Their order says which kind of scan it is.
        algorithm: 'lookup' in tables of integrals, or with both tracers a 'basis'-function fit to
            all frames, which also gives the CBV.
        cbv: For the look-up, in mL/g: one value, or an image such as that of `blood_volume`.
        cbf: For a scan of oxygen alone: the map from a scan of water.
        oxygen_content: Of arterial blood, in mL/mL. CMRO2 needs it.
        delay_s: How much later the sampler sees the blood than the brain does. By default it is
            fitted against the whole head's curve.
        water_seconds: How long the look-up integrates, from the rise of the water in the head.
        oxygen_seconds: Likewise.
        end_s: Frames that end later are left out.
        mask: Positive where the maps are wanted; by default wherever there is activity.
        density: Of the brain, in g/mL.
        partition: Of water between brain and blood, in mL/g.
        haematocrit_ratio: Of small vessels to large.
        venous_fraction: Of the blood volume.
    """
    began = time.perf_counter()
    if not isinstance(inputs, ArterialInputs):
        raise InputError(f"inputs must be from separate_input, not {type(inputs).__name__}")
    if algorithm not in ("lookup", "basis")[: 1 + ("-" in inputs.order)]:
        raise InputError(f"algorithm must be lookup, or with two tracers basis; not {algorithm!r}")
    if (cbf is not None) != (inputs.order == "oxygen"):
        raise InputError("a map of CBF (--cbf) goes with a scan of oxygen alone, which needs one")
    if algorithm == "basis" and cbv is not None:
        raise InputError("the basis-function fit finds the CBV itself, and takes none")
    record: dict[str, Any] = {
        "algorithm": algorithm,
        "density": _within(density, "density", 0.5, 2, "g/mL"),
        "partition": _within(partition, "partition", 0.2, 2, "mL/g"),
        "haematocrit_ratio": _within(haematocrit_ratio, "haematocrit_ratio", 0.3, 1.2, "1"),
        "venous_fraction": _within(venous_fraction, "venous_fraction", 0, 1, "1"),
        "oxygen_content": oxygen_content,
        "inputs": inputs.record,
        "warnings": list(inputs.record.get("warnings", ())),
    }
    if oxygen_content is not None:
        _within(oxygen_content, "oxygen_content", 0.01, 0.5, "mL/mL")
    with noted(record):
        scan = Scan(image, inputs.unit, density, end_s)
        inside, head, curve = _head(scan, mask)
        delay = _delay(scan, inputs, curve, delay_s, partition, record)
        flows = solvers.BASIS_FLOWS if algorithm == "basis" else solvers.LOOKUP_FLOWS
        tables = scan.frames.responses(inputs, flows, partition, delay)
        if algorithm == "basis":
            found = _by_bases(scan, tables, curve, inside, haematocrit_ratio, venous_fraction)
        else:
            lengths = {"water": water_seconds, "oxygen": oxygen_seconds}
            record["windows_s"] = windows = _windows(scan, inputs, curve, delay, lengths)
            weights = np.array([scan.frames.within(*windows[n]) for n in lengths if n in windows])
            if inputs.order != "water":
                cbv = _volume(cbv, scan, inside, record) * haematocrit_ratio
            flow = None if cbf is None else scan.flat(cbf.resampled(scan.grid).data)[inside]
            integrals = scan.integrals(weights)[:, inside]
            found = _by_lookup(tables, weights, integrals, cbv, flow, venous_fraction)
        flags = _flags(found, inside, head, record)
        if "oef" in found and oxygen_content is None:
            warn("there is no CMRO2 without the blood's oxygen content (--oxygen-content)")
        elif "oef" in found:
            found["cmro2"] = found["cbf"] * found["oef"] * float(oxygen_content or 0)
    images = {}
    for name in (name for name in _UNITS if name in found):
        values = np.zeros(len(inside), np.float32)
        values[inside] = found[name]
        images[name] = Image(scan.volume(values), scan.grid, unit=_UNITS[name])  # type: ignore[arg-type]
    record["head"] = {"seconds": scan.frames.middles, "activity": curve * density}
    record["seconds"] = {"maps": time.perf_counter() - began}
    flagged = Image(scan.volume(flags), scan.grid, unit="flag")
    return OxygenMaps(images, flagged, scan.volume(head), inputs, record)  # type: ignore[arg-type]


def blood_volume(
    image: DynamicImage,
    blood: BloodCurve,
    *,
    density: float = 1.05,
    haematocrit_ratio: float = 0.85,
) -> Image:
    """CBV in mL/g, from a scan of carbon monoxide once it has mixed, and blood from that time."""
    blood = blood.corrected()
    scan = Scan(image, blood.unit, _within(density, "density", 0.5, 2, "g/mL"))
    frames, ratio = scan.frames, _within(haematocrit_ratio, "haematocrit_ratio", 0.3, 1.2, "1")
    if blood.seconds[0] > frames.ends[-1] or blood.seconds[-1] < frames.starts[0]:
        raise InputError("no sample of the carbon monoxide in the blood lies within its scan")
    times = fine_times(frames.starts[0], frames.ends[-1])
    level = frames.means(times, np.interp(times, blood.seconds, blood.activity))[0] @ frames.seconds
    volumes = scan.integrals(frames.seconds) / positive_number(
        level * ratio, "the blood's activity"
    )
    return Image(scan.volume(volumes), scan.grid, unit=_UNITS["cbv"])


def _within(value: float, name: str, low: float, high: float, unit: str) -> float:
    if not low <= (number := finite_number(value, name)) <= high:
        raise InputError(
            f"{name} must be from {low} to {high}{f' {unit}' * (unit != '1')}, not {value}"
        )
    return number


def _head(scan: Scan, mask: Image | None) -> tuple[Mask, Mask, Doubles]:
    """The voxels to solve, those of the head, and the head's curve."""
    total = scan.integrals(scan.frames.seconds)
    inside = np.isfinite(total) & (total > 0)
    if mask is not None:
        inside &= scan.flat(mask.resampled(scan.grid).data) >= 0.5 * (mask.data > 0).any()
    if not inside.any() or (mask is not None and not (mask.data > 0).any()):
        raise InputError("the image has no activity" + " within the mask" * (mask is not None))
    sample = total[inside][:: max(np.count_nonzero(inside) // 50000, 1)]
    head = inside & (total >= _HEAD * np.percentile(sample, 99))
    with np.errstate(invalid="ignore"):
        sums = scan.voxels @ head.astype(np.float32)
    if not np.isfinite(sums).all():
        sums = scan.voxels[:, head].sum(axis=1)
    return inside, head, sums * scan.scales / np.count_nonzero(head)


def _delay(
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
            raise InputError("the scan has too few early frames to fit the delay; give --delay")
        if not -29 < (delay := frames.delay(inputs, curve, rise, partition)) < 59:
            raise InputError("no delay from -30 to 60 s fits; blood and scan must share one clock")
        scan.require_cover(inputs.seconds, delay)
    else:
        delay = finite_number(stated_s, "delay_s")
    record |= {"delay_s": delay, "delay_fitted": stated_s is None}
    return delay


def _windows(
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


def _volume(cbv: float | Image | None, scan: Scan, inside: Mask, record: dict[str, Any]) -> Any:
    if cbv is None:
        warn(f"taking a CBV of {_USUAL_CBV} mL/g (--cbv or --co-scan overrides)")
    if not isinstance(cbv, Image):
        record["cbv"] = _within(_USUAL_CBV if cbv is None else cbv, "cbv", 0, 0.5, "mL/g")
        return np.full(np.count_nonzero(inside), record["cbv"])
    values = np.nan_to_num(scan.flat(cbv.resampled(scan.grid).data)[inside].astype(float))
    values /= 100 if "100" in cbv.unit or "%" in cbv.unit else 1
    if not values.any():
        raise InputError("the image of CBV is empty where the scan has activity")
    record["cbv"] = "image"
    _within(
        float(np.median(values[values != 0])), "the median of the CBV image", -0.01, 0.5, "mL/g"
    )
    return values


def _by_lookup(
    tables: Responses, weights: Doubles, integrals: Doubles, blood_ml: Any, flow: Any, venous: float
) -> dict[str, Doubles]:
    sums = weights.squeeze(0) if len(weights) == 1 else weights.T
    tables = Responses(tables.water @ sums, tables.oxygen @ sums, tables.blood @ sums)
    if len(weights) == 2:
        flow, share, roots = solvers.look_up(tables, integrals, blood_ml, venous)
        return {"cbf": flow, "oef": share, "roots": roots}
    if flow is None:
        return {"cbf": solvers.water_flow(tables.water, integrals[0])}
    flow = np.where(flow > 0, flow, np.nan)
    return {"cbf": flow, "oef": solvers.extraction(tables, flow, integrals[0], blood_ml, venous)}


def _by_bases(
    scan: Scan, tables: Responses, curve: Doubles, inside: Mask, ratio: float, venous: float
) -> dict[str, Doubles]:
    frames = scan.frames
    if len(curve) < 6 or not tables.blood.any():
        raise InputError("the basis-function fit needs six frames or more, over both tracers")
    variances = np.maximum(curve, 0.2 * curve.max()) * np.exp(DECAY_PER_S * frames.middles)
    scales = scan.scales / curve.max()
    stored = Responses(*(each / scan.scales for each in vars(tables).values()))
    voxels: Any = scan.voxels if inside.all() else scan.voxels[:, inside]
    weights = scales * np.sqrt(frames.seconds * variances.min() / variances)
    flow, share, blood_ml = solvers.fit_bases(stored, voxels, weights)
    return {"cbf": flow, "oef": share, "cbv": blood_ml / (ratio * (1 - venous * share))}


def _flags(found: dict[str, Doubles], inside: Mask, head: Mask, record: dict[str, Any]) -> Doubles:
    """Also blanks the voxels that have no single solution."""
    share = found.get("oef", 0 * found["cbf"])
    cases = [found.pop("roots", 0 * share) > 1, ~np.isfinite(share), np.abs(share - 0.5) > 0.5]
    own = np.select(cases, [Flag.SEVERAL_SOLUTIONS, Flag.NO_SOLUTION, Flag.OEF_BEYOND_0_TO_1])
    for values in found.values():
        values[cases[0] | cases[1]] = np.nan
    flags = np.full(len(inside), Flag.OUTSIDE, np.uint8)
    flags[inside] = own
    counts = np.bincount(flags[head], minlength=len(Flag))
    record["head_voxels"] = {flag.name.lower(): int(counts[flag]) for flag in Flag if flag != 1}
    if unsolved := counts[Flag.NO_SOLUTION] + counts[Flag.SEVERAL_SOLUTIONS]:
        warn(f"{unsolved} of the head's {counts.sum()} voxels have no unique solution, and are NaN")
    if counts[Flag.SOLVED] < 0.5 * counts.sum():
        warn("most of the head has no plausible solution; check the units and the decay correction")
    return flags  # type: ignore[return-value]
