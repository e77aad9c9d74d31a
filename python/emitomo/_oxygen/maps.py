"""Maps of blood flow, blood volume and oxygen metabolism."""

import time
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Mask
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import InputError, noted, warn
from emitomo._core.image import SIDES_ASSUMED, Image

from . import solvers
from .blood import DECAY_PER_S
from .checks import check_decay_reference, check_living, warn_of_idle, within
from .head import Head, fitted_delay, integration_windows
from .regional import PARAMETERS, Measurement
from .result import Basis, OxygenMaps
from .scan import Scan
from .separation import ArterialInputs
from .solvers import Flag
from .tissue import Responses
from .volume import volumes_inside

_UNITS = {"cbf": "mL/100 g/min", "oef": "fraction", "cmro2": "mL/100 g/min", "cbv": "mL/g"}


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
    """Map the brain's blood flow and use of oxygen from one dynamic oxygen-15 scan.

    The scan may be of water and oxygen, of water alone, or of oxygen alone. As far as it allows,
    the maps are the cerebral blood flow (CBF), the oxygen extraction fraction (OEF), the metabolic
    rate of oxygen (CMRO2) and the blood volume (CBV).

    Args:
        image: The frames of the scan.
        inputs: The arterial inputs from `separate_input`. Their order says which kind of scan it
            is.
        algorithm: 'lookup' uses tables of integrals. For a scan of both tracers, 'basis' fits basis
            functions to all the frames, and also gives the CBV.
        cbv: The CBV in mL/g for the look-up, as one value or an image such as that of
            `blood_volume`.
        cbf: The map of CBF in mL/100 g/min from a scan of water. A scan of oxygen alone needs it.
        oxygen_content: The oxygen in arterial blood, in mL/mL. CMRO2 needs it.
        delay_s: How much later the sampler sees the blood than the brain does, in seconds. By
            default it is fitted to the curve of the whole head.
        water_seconds: How long the look-up integrates from the rise of the water in the head, in
            seconds.
        oxygen_seconds: The same for the oxygen, in seconds.
        end_s: Frames that end after this time, in seconds, are left out.
        mask: An image that is positive where the maps are wanted. By default that is wherever there
            is activity.
        density: The density of the brain, in g/mL.
        partition: The partition coefficient of water between brain and blood, in mL/g.
        haematocrit_ratio: The haematocrit of small vessels divided by that of large ones.
        venous_fraction: The share of the blood volume that is venous.

    Returns:
        An `OxygenMaps`.

    Example:
        >>> blood = emitomo.read_blood("dual-blood.tsv")
        >>> inputs = emitomo.separate_input(blood, order="water-oxygen", second_at_s=180)
        >>> frames = emitomo.read_dynamic("dual.nii.gz")
        >>> maps = emitomo.oxygen_maps(frames, inputs, cbv=0.04, oxygen_content=0.2)
        >>> list(maps.images)
        ['cbf', 'oef', 'cmro2']
    """
    began = time.perf_counter()
    if not isinstance(inputs, ArterialInputs):
        raise InputError(f"inputs must be from separate_input, not {type(inputs).__name__}")
    if algorithm not in ("lookup", "basis")[: 1 + ("-" in inputs.order)]:
        raise InputError(f"algorithm must be lookup, or with two tracers basis; not {algorithm!r}")
    if (cbf is not None) != (inputs.order == "oxygen"):
        raise InputError("a map of CBF (`cbf`) goes with a scan of oxygen alone, which needs one")
    if algorithm == "basis" and cbv is not None:
        raise InputError("the basis-function fit finds the CBV itself, and takes none")
    record: dict[str, Any] = {
        "algorithm": algorithm,
        "density": within(density, "density", 0.5, 2, "g/mL"),
        "partition": within(partition, "partition", 0.2, 2, "mL/g"),
        "haematocrit_ratio": within(haematocrit_ratio, "haematocrit_ratio", 0.3, 1.2, "1"),
        "venous_fraction": within(venous_fraction, "venous_fraction", 0, 1, "1"),
        "oxygen_content": oxygen_content,
        "inputs": inputs.record,
        "warnings": list(inputs.record.get("warnings", ())),
    }
    if oxygen_content is not None:
        within(oxygen_content, "oxygen_content", 0.01, 0.5, "mL/mL")
    with noted(record):
        scan = Scan(image, inputs.unit, density, end_s)
        given = {"cbv": cbv, "oxygen_content": oxygen_content, "venous_fraction": venous_fraction}
        given |= {"water_seconds": water_seconds, "oxygen_seconds": oxygen_seconds}
        idle = _idle_arguments(inputs.order, algorithm)
        warn_of_idle(oxygen_maps, idle, given | {"haematocrit_ratio": haematocrit_ratio})
        check_decay_reference(image, inputs.record.get("blood", {}))
        head = Head(scan, mask)
        delay = fitted_delay(scan, inputs, head.curve, delay_s, partition, record)
        if head.leave_out_early_blanks(inputs, delay):
            delay = fitted_delay(scan, inputs, head.curve, delay_s, partition, record)
        check_living("delay", delay)
        inside, curve = head.inside, head.curve
        tables = scan.frames.responses(inputs, solvers.LOOKUP_FLOWS, partition, delay)
        known, used = dict[str, Doubles](), np.ones(len(curve))
        if algorithm == "basis":
            bases = scan.frames.responses(inputs, solvers.BASIS_FLOWS, partition, delay)
            found = _by_bases(scan, bases, curve, inside, haematocrit_ratio, venous_fraction)
        else:
            lengths = {"water": water_seconds, "oxygen": oxygen_seconds}
            record["windows_s"] = windows = integration_windows(scan, inputs, curve, delay, lengths)
            weights = np.array([scan.frames.within(*windows[n]) for n in lengths if n in windows])
            volumes, unknown = np.zeros(0), np.zeros(0, bool)
            if inputs.order != "water":
                volumes, unknown = volumes_inside(cbv, scan, head, record)
                known["cbv"] = np.where(unknown, np.nan, volumes)
            if cbf is not None:
                known["cbf"] = _given_flow(cbf, scan)[inside]
            flow, used = known.get("cbf"), np.minimum(weights.sum(axis=0) / scan.frames.seconds, 1)
            integrals = scan.integrals(weights)[:, inside]
            blood_ml = volumes * haematocrit_ratio
            found = _by_lookup(tables, weights, integrals, blood_ml, flow, venous_fraction)
            if unknown.any():
                found["oef"][unknown] = np.nan
            if inputs.order == "oxygen-water":  # the vessels bear on the flow too
                found["cbf"][unknown] = np.nan
            _blank_the_pole(found, head, record)
        leverage = found.pop("leverage", None)
        flags = _flags(found, head, record)
        if "oef" in found and oxygen_content is None:
            warn("there is no CMRO2 without the blood's oxygen content (`oxygen_content`)")
        elif "oef" in found:
            found["cmro2"] = found["cbf"] * found["oef"] * float(oxygen_content or 0)
        for name, values in found.items():
            check_living(name, values[head.voxels[inside]])

    def spread(values: Doubles) -> Any:
        whole: Any = np.zeros(len(inside), np.float32)
        whole[inside] = values
        return scan.volume(whole)

    images = {n: Image(spread(found[n]), scan.grid, unit=_UNITS[n]) for n in _UNITS if n in found}
    name = "dual" if "-" in inputs.order else inputs.order
    blood = {"seconds": inputs.seconds - delay, "water": inputs.water, "oxygen": inputs.oxygen}
    free = tuple(each for each in PARAMETERS if each in found and each not in known)
    model = free, {n: spread(v) for n, v in known.items()}, haematocrit_ratio, venous_fraction
    leverages = {} if leverage is None else {"cbv" if "cbv" in found else "oef": spread(leverage)}
    if "oef" in leverages:
        leverages["cmro2"] = spread(leverage / np.maximum(found["cbf"], 1e-3))
    basis = Basis([Measurement(name, scan, blood, tables, used, *model)], leverages)
    record["left_and_right"] = "unknown" if image.record.get(SIDES_ASSUMED) else "known"
    record["head"] = {"seconds": scan.frames.middles, "activity": curve * density}
    record["seconds"] = {"maps": time.perf_counter() - began}
    flagged = Image(scan.volume(flags), scan.grid, unit="flag")
    return OxygenMaps(images, flagged, scan.volume(head.voxels), inputs, record, basis)  # type: ignore[arg-type]


def _idle_arguments(order: str, algorithm: str) -> dict[str, str]:
    """Those that can have no effect, each with the reason."""
    if algorithm == "basis":
        return dict.fromkeys(("water_seconds", "oxygen_seconds"), "on a fit to all frames")
    if order == "water":
        names = "cbv", "oxygen_content", "oxygen_seconds", "haematocrit_ratio", "venous_fraction"
        return dict.fromkeys(names, "on water alone")
    return {"water_seconds": "on oxygen alone"} if order == "oxygen" else {}


def _given_flow(cbf: Image, scan: Scan) -> Doubles:
    """In mL/100 g/min, and NaN beyond the tables."""
    if not isinstance(cbf, Image):
        raise InputError(f"cbf must be an Image, not {type(cbf).__name__}")
    per_gram = cbf.unit.lower().replace(" ", "") in ("ml/g/min", "ml/min/g")
    flow = scan.flat(cbf.resampled(scan.grid).data).astype(float) * (100 if per_gram else 1)
    return np.where((flow > 0) & (flow <= solvers.LOOKUP_FLOWS[-1]), flow, np.nan)


def _by_lookup(
    tables: Responses, weights: Doubles, integrals: Doubles, blood_ml: Any, flow: Any, venous: float
) -> dict[str, Any]:
    sums = weights.squeeze(0) if len(weights) == 1 else weights.T
    tables = Responses(tables.water @ sums, tables.oxygen @ sums, tables.blood @ sums)
    if len(weights) == 2:
        flow, share, roots = solvers.look_up(tables, integrals, blood_ml, venous)
        found = {"cbf": flow, "oef": share, "roots": roots}
    elif flow is None:
        return {"cbf": solvers.water_flow(tables.water, integrals[0])}
    else:
        found = {
            "cbf": flow,
            "oef": solvers.extraction(tables, flow, integrals[0], blood_ml, venous),
        }
    leverage, pole = solvers.leverage_and_pole(tables, flow, blood_ml, venous)
    return found | {"leverage": leverage, "pole": pole}


def _blank_the_pole(found: dict[str, Any], head: Head, record: dict[str, Any]) -> None:
    if (pole := found.pop("pole", None)) is None:
        return
    found["oef"][pole] = np.nan
    record["head_voxels_at_pole"] = count = int(np.count_nonzero(pole & head.voxels[head.inside]))
    if count:
        warn(
            f"{count} of the head's voxels are at the pole of the equation for OEF, where a high "
            "CBV cancels a low CBF; their OEF is NaN"
        )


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
    oxygenated = 1 - venous * share  # an OEF above 1 can make it vanish
    volume = blood_ml / (ratio * np.where(np.abs(oxygenated) < 0.05, np.nan, oxygenated))
    return {"cbf": flow, "oef": share, "cbv": volume, "leverage": oxygenated}


def _flags(found: dict[str, Doubles], head: Head, record: dict[str, Any]) -> Doubles:
    """Also blanks the voxels that have no single solution."""
    share = found.get("oef", 0 * found["cbf"])
    several, unsolved = found.pop("roots", 0 * share) > 1, ~np.isfinite(share)
    unmeasured = head.unmeasured[head.inside]
    cases = [unmeasured, several, unsolved, np.abs(share - 0.5) > 0.5]
    kinds = [Flag.NO_SOLUTION, Flag.SEVERAL_SOLUTIONS, Flag.NO_SOLUTION, Flag.OEF_BEYOND_0_TO_1]
    for values in found.values():
        values[unmeasured | several] = np.nan
    flags = np.full(len(head.inside), Flag.OUTSIDE, np.uint8)
    flags[head.inside] = np.select(cases, kinds)
    counts = np.bincount(flags[head.voxels], minlength=len(Flag))
    record["head_voxels"] = {flag.name.lower(): int(counts[flag]) for flag in Flag if flag != 1}
    if count := counts[Flag.NO_SOLUTION] + counts[Flag.SEVERAL_SOLUTIONS]:
        warn(f"{count} of the head's {counts.sum()} voxels have no unique solution, and are NaN")
    if counts[Flag.SOLVED] < 0.5 * counts.sum():
        warn("most of the head has no plausible solution; check the units and the decay correction")
    return flags  # type: ignore[return-value]
