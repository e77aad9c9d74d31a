"""The maps of an oxygen-15 study."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from emitomo._core.arrays import Floats, Mask
from emitomo._core.assignment import immutable
from emitomo._core.contours import StructureSet
from emitomo._core.image import Image
from emitomo._core.saving import writer_of

from .regional import Measurement, regional_rows
from .separation import ArterialInputs
from .solvers import Flag


@dataclass(frozen=True)
class Basis:
    """What the maps were made from, for their regions and their report.

    A leverage is how much the data change with a map's value. It is zero at a pole.
    """

    measurements: Sequence[Measurement] = ()
    leverages: Mapping[str, Floats] = field(default_factory=dict)
    regions: Any = None


@immutable
@dataclass(frozen=True, eq=False)
class OxygenMaps:
    """The maps that `oxygen_maps` and `OxygenStudy.maps` return.

    Attributes:
        images: The maps by name. 'cbf' is in mL/100 g/min. As far as the scans give them, 'oef' is
            a fraction, 'cmro2' is in mL/100 g/min and 'cbv' is in mL/g.
        flags: An `Image` that is 0 where there is one solution, and 1 outside the mask, where the
            maps are 0. It is 2 for no solution and 3 for several, where the maps are NaN, though a
            CBF that is known is kept. It is 4 for an OEF outside 0 to 1, which is kept.
        head: A mask of the voxels that have activity.
        inputs: The `ArterialInputs` that were used.
        record: The settings, and any warnings.

    Example:
        >>> maps = emitomo.read_oxygen_study("study.toml").maps()
        >>> maps.images["cbf"].save("cbf.nii.gz")
    """

    images: dict[str, Image]
    flags: Image
    head: Mask
    inputs: ArterialInputs
    record: dict[str, Any]
    _basis: Basis = field(default=Basis(), repr=False)

    def __getitem__(self, name: str) -> Image:
        return self.images[name]

    def region_table(
        self, labels: Image | StructureSet, *, names: Mapping[int, str] | None = None
    ) -> list[dict[str, Any]]:
        """Measure each map in each region, as `emitomo.region_table` does, with more columns.

        Args:
            labels: An image with a whole number for each region, or what `read_regions` returns.
            names: A mapping from the numbers of the labels to names.

        Returns:
            A dictionary for each map in each region. 'from_curve' is the model's fit to the
            region's mean curve, and 'standard_error' is that fit's, or NaN for a static scan.
            'mean' leaves out the voxels without a value and those near a pole of the model, which
            make up 'share_left_out' of the region.
        """
        measured, basis = self.flags.data != Flag.OUTSIDE, self._basis
        own = basis.leverages, basis.measurements, self.record.get("oxygen_content")
        return regional_rows(self.images, measured, *own, labels, names)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write each map, flags.nii.gz, inputs.tsv, record.json and report.png.

        A study's maps also get regions.tsv and motion.tsv, if it has regions or was realigned.
        """
        writer_of("OxygenMaps")(self, folder)


def basis_of(maps: OxygenMaps) -> Basis:
    return maps._basis  # noqa: SLF001
