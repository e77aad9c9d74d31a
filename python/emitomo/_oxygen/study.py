"""A whole study: scans of water, oxygen and carbon monoxide, or a dual-tracer scan and the last."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emitomo._core.arrays import positive_number
from emitomo._core.assignment import immutable
from emitomo._core.dynamic import DynamicImage, changed
from emitomo._core.errors import InputError, noted, require_kind, warn, withheld
from emitomo._core.image import ARBITRARY_UNIT, SIDES_ASSUMED, Image
from emitomo._core.units import becquerels_per_ml
from emitomo._registration.transform import Transform

from . import motion
from .blood import BloodCurve
from .maps import oxygen_maps
from .regional import Measurement
from .result import Basis, OxygenMaps, basis_of
from .separation import ArterialInputs, separate_input
from .solvers import Flag
from .volume import measure_volume

SCANS = ("water", "oxygen", "dual", "carbon_monoxide")
# The arguments of `oxygen_maps` that a study passes on, and the scans that have a use for each.
SETTINGS = {
    "algorithm": ("dual",),
    "cbv": ("oxygen", "dual"),
    "water_seconds": ("water", "dual"),
    "oxygen_seconds": ("oxygen", "dual"),
    "density": SCANS,
    "partition": ("water", "oxygen", "dual"),
    "haematocrit_ratio": ("oxygen", "dual", "carbon_monoxide"),
    "venous_fraction": ("oxygen", "dual"),
}


@immutable
@dataclass(frozen=True, eq=False)
class TracerScan:
    """One scan of an `OxygenStudy`, with its blood.

    Args:
        image: The frames, or the one frame, as a `DynamicImage` on the same clock as the blood.
        blood: The whole-blood curve, or what `separate_input` made of it. A dual-tracer scan needs
            the latter.
        plasma: A few samples of plasma for a scan of oxygen. They tell how much of the blood's
            activity is water.
        delay_s: How much later the sampler sees the blood than the brain does, in seconds. By
            default it is fitted, which needs a dynamic scan. For carbon monoxide the default is 0.
        calibration_factor: For an image in the scanner's counts, the amount in the blood's unit,
            such as Bq/mL, for each unit of the image.
        end_s: Frames that end after this time, in seconds, are left out.

    Example:
        >>> frames = emitomo.read_dynamic("water.nii.gz")
        >>> blood = emitomo.read_blood("water-blood.tsv")
        >>> study = emitomo.OxygenStudy(water=emitomo.TracerScan(image=frames, blood=blood))
    """

    image: DynamicImage
    blood: BloodCurve | ArterialInputs
    plasma: BloodCurve | None = None
    delay_s: float | None = None
    calibration_factor: float | None = None
    end_s: float | None = None

    def __post_init__(self) -> None:
        require_kind(self.image, DynamicImage, "image")
        if not isinstance(self.blood, ArterialInputs):
            require_kind(self.blood, BloodCurve, "blood")
        elif self.plasma is not None:
            raise InputError(
                "these inputs are separated already; give the plasma to separate_input"
            )


@immutable
@dataclass(frozen=True, eq=False)
class OxygenStudy:
    """The oxygen-15 scans of one subject. The method `maps` analyses them together.

    Each scan is a `TracerScan`. `read_oxygen_study` makes a study from a file.

    Args:
        water: The scan of water, which gives the blood flow (CBF).
        oxygen: The scan of oxygen. With the water and a CBV, it gives the oxygen extraction
            fraction (OEF) and the metabolic rate of oxygen (CMRO2).
        carbon_monoxide: The scan of carbon monoxide, which gives the blood volume (CBV).
        dual: One scan of both water and oxygen, in place of those two.
        oxygen_content: The oxygen in arterial blood, in mL/mL. CMRO2 needs it.
        realign: Whether to move the scans onto the water's, or a second tracer's frames onto the
            first's.
        mask: An image that is positive where the maps are wanted.
        regions: Labels of regions, for the table that `OxygenMaps.save` then writes.
        settings: Other arguments of `oxygen_maps`, such as `{"partition": 0.9}`.
        record: Notes from the reading of the files.

    Example:
        >>> frames = emitomo.read_dynamic("water.nii.gz")
        >>> water = emitomo.TracerScan(image=frames, blood=emitomo.read_blood("water-blood.tsv"))
        >>> list(emitomo.OxygenStudy(water=water).maps().images)
        ['cbf']
    """

    water: TracerScan | None = None
    oxygen: TracerScan | None = None
    carbon_monoxide: TracerScan | None = None
    dual: TracerScan | None = None
    oxygen_content: float | None = None
    realign: bool = False
    mask: Image | None = None
    regions: Any = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, scan in self._scans().items():
            require_kind(scan, TracerScan, name)
        if bool(self.water) == bool(self.dual) or (self.dual and self.oxygen):
            raise InputError("a study needs a scan of water, or else a dual-tracer scan alone")
        if unknown := sorted(self.settings.keys() - SETTINGS.keys()):
            raise InputError(f"{unknown[0]} is not a setting; there are {', '.join(SETTINGS)}")
        if self.carbon_monoxide and "cbv" in self.settings:
            raise InputError("give a CBV or a scan of carbon monoxide, and not both")

    def _scans(self) -> dict[str, TracerScan]:
        return {name: scan for name in SCANS if (scan := getattr(self, name)) is not None}

    def maps(self) -> OxygenMaps:
        """Map the CBF, and as far as the scans give them the CBV, OEF and CMRO2.

        Returns:
            An `OxygenMaps`, on the grid of the first scan.
        """
        scans, record = self._scans(), dict(self.record)
        record["warnings"] = list(record.get("warnings", ()))
        with noted(record):
            self._warn_of_idle(scans)
            inputs = {name: _inputs(name, scan) for name, scan in scans.items()}
            images = {name: _calibrated(name, scans[name], inputs[name].unit) for name in scans}
            moves = _bring_into_line(images, inputs, self.realign)
            volume, parts = self._solved(images, inputs)
        record |= {"motion": moves, "scans": {name: each.record for name, each in parts.items()}}
        if any(scan.image.record.get(SIDES_ASSUMED) for scan in scans.values()):
            record["left_and_right"] = "unknown"
        return _joined(list(parts.values()), volume, record, self.regions)

    def _solved(
        self, images: dict[str, DynamicImage], inputs: dict[str, Any]
    ) -> tuple[Any, dict[str, OxygenMaps]]:
        """The CBV with its measurement, and the maps of each other scan."""
        scans, volume, parts = self._scans(), None, dict[str, OxygenMaps]()

        def settings(name: str) -> dict[str, Any]:
            own = {key: value for key, value in self.settings.items() if name in SETTINGS[key]}
            return own | {"end_s": scans[name].end_s}

        if (name := "carbon_monoxide") in scans:
            with _of(name):
                volume = measure_volume(images[name], inputs[name], **settings(name))
        for name in (name for name in scans if name != "carbon_monoxide"):
            own: dict[str, Any] = settings(name) | {
                "delay_s": scans[name].delay_s,
                "mask": self.mask,
            }
            if name != "water":
                own["oxygen_content"] = self.oxygen_content
                own |= {"cbv": volume[0]} if volume else {}
                own |= {"cbf": parts["water"]["cbf"]} if name == "oxygen" else {}
            with _of(name):
                parts[name] = oxygen_maps(images[name], inputs[name], **own)
        return volume, parts

    def _warn_of_idle(self, scans: dict[str, TracerScan]) -> None:
        idle = [key for key in self.settings if not scans.keys() & SETTINGS[key]]
        idle += ["oxygen_content"] * bool(self.oxygen_content and not (self.oxygen or self.dual))
        idle += ["realign"] * (self.realign and [*scans] == ["water"])
        for key in idle:
            warn(f"{key} has no effect on a study of {' and '.join(scans)}")


@contextmanager
def _of(name: str) -> Iterator[None]:
    """Messages say which scan they are about."""
    title, messages = f"the {name.replace('_', ' ')} scan", list[str]()
    try:
        with withheld() as messages:
            yield
    except InputError as error:
        raise type(error)(f"{title}: {error}") from None
    finally:
        for message in dict.fromkeys(messages):
            warn(f"{title}: {message}")


def _inputs(name: str, scan: TracerScan) -> Any:
    """The separated inputs, or for carbon monoxide the corrected blood."""
    with _of(name):
        if isinstance(scan.blood, ArterialInputs):
            if name != ("dual" if "-" in scan.blood.order else scan.blood.order):
                raise InputError(f"its inputs are those of {scan.blood.order}")
            return scan.blood
        if name == "dual":
            raise InputError(
                "its blood must come from separate_input, with the order and the times"
            )
        if name == "carbon_monoxide":
            if scan.plasma is not None:
                raise InputError("plasma samples go with oxygen")
            return scan.blood.corrected(dispersion_s=0, delay_s=scan.delay_s or 0)
        return separate_input(scan.blood, order=name, plasma=scan.plasma)


def _calibrated(name: str, scan: TracerScan, blood_unit: str) -> DynamicImage:
    image = scan.image
    if scan.calibration_factor is None:
        return image
    with _of(name):
        factor = positive_number(scan.calibration_factor, "calibration_factor")
        if becquerels_per_ml(image.unit):
            warn(f"its image is in {image.unit} already, and is still multiplied by {factor:g}")
        if blood_unit == ARBITRARY_UNIT:
            raise InputError("the blood's unit is unknown; name it, even if only as counts")
    return changed(image, data=image.data * np.float32(factor), unit=blood_unit)


def _bring_into_line(
    images: dict[str, DynamicImage], inputs: dict[str, Any], realign: bool
) -> list[motion.Row]:
    """Onto the first, in place. Gives the motion."""
    (first, *others), rows = images, []
    if realign and first == "dual":
        with _of(first):
            images[first], row = motion.realigned_phases(images[first], inputs[first].second_s)
        rows.append(row)
    grid = images[first].grid
    for name in others:
        if realign:
            with _of(name):
                images[name], row = motion.realigned(
                    name, images[name], motion.summed(images[first])
                )
            rows.append(row)
        elif images[name].grid != grid:
            images[name] = motion.moved(images[name], Transform(), grid)
    return rows


def _joined(
    parts: list[OxygenMaps],
    volume: tuple[Image, Measurement] | None,
    record: dict[str, Any],
    regions: Any,
) -> OxygenMaps:
    """The flow of the first part stands, even where the last has no value."""
    first, last, grid = parts[0], parts[-1], parts[0].flags.grid
    outside = first.flags.data == Flag.OUTSIDE
    lost = ~outside & (last.flags.data == Flag.OUTSIDE)
    images = {
        name: Image(np.select([outside, lost], [0, np.nan], each.data), grid, unit=each.unit)
        for name, each in last.images.items()
    } | {"cbf": first["cbf"]}
    measurements = [each for part in parts for each in basis_of(part).measurements]
    if volume:
        images["cbv"] = Image(np.where(outside, 0, volume[0].data), grid, unit=volume[0].unit)
        measurements.insert(0, volume[1])
    flags = np.select([outside, lost], [Flag.OUTSIDE, Flag.NO_SOLUTION], last.flags.data)
    basis = Basis(measurements, basis_of(last).leverages, regions)
    flagged = Image(flags, grid, unit=last.flags.unit)
    return OxygenMaps(images, flagged, first.head, last.inputs, last.record | record, basis)
