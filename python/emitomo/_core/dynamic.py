"""A series of images in time."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, as_floats, finite_numbers, positive_numbers, real_array
from .assignment import Assignable
from .errors import InputError, require_kind
from .grid import Grid
from .image import ARBITRARY_UNIT, Image
from .saving import writer_of

_CHOICES = ("parameters", "noise", "convergence")  # which a method may make anew for each frame


class DynamicImage(Assignable):
    """A series of frames on one grid, with their times.

    Args:
        data: The values, indexed [i, j, k, frame]. They are kept as float32.
        grid: The grid of each frame.
        start_seconds: The start of each frame, in seconds from time zero.
        seconds: The duration of each frame, in seconds.
        decay_corrected_to_s: The time in seconds to which all frames are corrected for decay, or
            None if they are not corrected.
        unit: The unit of the values, such as 'Bq/mL'.
        isotope: The name of the radionuclide, such as 'O-15'.
        record: Notes on how the frames were made.

    Example:
        >>> grid = emitomo.Grid.centred(8, voxel_mm=4)
        >>> times = {"start_seconds": [0, 60], "seconds": [60, 120], "decay_corrected_to_s": 0}
        >>> frames = emitomo.DynamicImage(np.ones((8, 8, 8, 2)), grid, unit="Bq/mL", **times)
        >>> frames.frame(1).data.shape
        (8, 8, 8)
    """

    def __init__(
        self,
        data: ArrayLike,
        grid: Grid,
        *,
        start_seconds: ArrayLike,
        seconds: ArrayLike,
        decay_corrected_to_s: float | None,
        unit: str = ARBITRARY_UNIT,
        isotope: str | None = None,
        record: Mapping[str, Any] | None = None,
    ) -> None:
        require_kind(grid, Grid, "grid")
        values = real_array(data, "the frames")
        if values.ndim != 4 or values.shape[:3] != grid.shape:
            raise InputError(f"the frames must be {grid.shape} voxels by time, not {values.shape}")
        for name, times in (("start times", start_seconds), ("durations", seconds)):
            if (count := real_array(times, f"the {name}").size) != values.shape[3]:
                raise InputError(f"there are {count} {name} for {values.shape[3]} frames")
        # NIfTI keeps each frame together, and a copy of a long series would be slow.
        self.data: Floats = values if values.dtype == np.float32 else as_floats(values, "frames")
        self.start_seconds = finite_numbers(start_seconds, "the frames' starts", len(self))
        self.seconds = positive_numbers(seconds, "a frame's duration", len(self))
        overlaps = self.start_seconds[:-1] + self.seconds[:-1] - self.start_seconds[1:]
        if (late := np.flatnonzero(overlaps > 0.1 * self.seconds[:-1])).size:
            raise InputError(f"frame {late[0] + 2} starts before frame {late[0] + 1} ends")
        self.grid, self.unit, self.isotope = grid, unit, isotope
        self.decay_corrected_to_s = decay_corrected_to_s
        self.record: dict[str, Any] = dict(record or {})

    @classmethod
    def from_frames(cls, images: Sequence[Image]) -> "DynamicImage":
        """Join reconstructions of PET frames, whose records give their times."""
        for image in images:
            require_kind(image, Image, "each frame")
        scans = [image.record.get("acquisition", {}) for image in images]
        if not images or not all(scan.get("seconds") for scan in scans):
            raise InputError("each frame must be a PET reconstruction with a duration (`seconds`)")
        first = images[0]
        if any((image.grid, image.unit) != (first.grid, first.unit) for image in images):
            raise InputError("the frames differ in their grid or their unit")
        total = sum(image.record["seconds"]["reconstruction"] for image in images)
        record = first.record | {"acquisition": scans, "seconds": {"reconstruction": total}}
        own = [{key: e.record[key] for key in _CHOICES if key in e.record} for e in images]
        if any(each != own[0] for each in own):
            record["frames"] = own
        return cls(
            np.stack([image.data for image in images], axis=3),
            first.grid,
            start_seconds=[scan["start_seconds"] for scan in scans],
            seconds=[scan["seconds"] for scan in scans],
            decay_corrected_to_s=0.0 if scans[0]["isotope"] else None,
            unit=first.unit,
            isotope=scans[0]["isotope"],
            record=record,
        )

    def __len__(self) -> int:
        return self.data.shape[3]

    def frame(self, index: int) -> Image:
        """Return the frame with this index, counted from 0, as an `Image`."""
        return Image(self.data[..., index], self.grid, unit=self.unit)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        dicom: str | None = None,
        identifiers_from: str | os.PathLike[str] | None = None,
    ) -> None:
        """Write 4D NIfTI, and beside it a JSON file with the timing fields of PET-BIDS.

        Args:
            path: The file to write, or the folder for DICOM.
            dicom: 'pet' writes a DICOM PET series instead, as `Image.save` does.
            identifiers_from: A DICOM file or folder from which to copy the identifiers of the
                patient and the study. Without it, DICOM output names neither.
        """
        writer_of("DynamicImage")(self, path, dicom, identifiers_from)

    def _repr_html_(self) -> str:
        return writer_of("a notebook")(self)

    def __repr__(self) -> str:
        return f"<DynamicImage of {len(self)} frames, unit {self.unit}, on {self.grid!r}>"


def changed(image: DynamicImage, **changes: Any) -> DynamicImage:
    return DynamicImage(**vars(image) | changes)
