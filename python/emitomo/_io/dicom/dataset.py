"""What reading DICOM images and projections have in common."""

import re
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.datadict import DicomDictionary  # type: ignore[attr-defined]
from pydicom.errors import BytesLengthException, InvalidDicomError

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import EmitomoError, InputError, TooLargeError, warn
from emitomo._core.machine import require_memory
from emitomo._io.fields import FieldTable
from emitomo._io.text import DAMAGE, naming

from . import pixels as dicom_pixels

Dataset = pydicom.Dataset

_NO_ITEM = Dataset()  # one for all, since each slice of a CT asks for dozens
_MOST_INFLATED_BYTES = 2**30
_DATE_TIME = re.compile(r"(\d{4})(?:[.-]?(\d\d)(?:[.-]?(\d\d)[ T]?([\d:.]*))?)?(?:[+-]\d{4})?")
_TIME = re.compile(r"(\d\d)(?::?(\d\d)(?::?(\d\d(?:\.\d*)?))?)?(?:[+-]\d{4})?")
# The day of a time that comes with no date.
UNDATED = datetime(1900, 1, 1)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """pydicom parses a value when it is first used, so damage can show at any time."""
    with naming(path), warnings.catch_warnings():
        # Its warnings quote values, which may identify a patient.
        warnings.filterwarnings("ignore", module="pydicom")
        try:
            yield
        except EmitomoError:
            raise
        except (*DAMAGE, InvalidDicomError, BytesLengthException) as error:
            # So do its errors, except those about the pixels' size or compression.
            about_pixels = re.match(r"Unable to de|The number of bytes of pixel", str(error))
            cause = ": " + " ".join(str(error).split())[:200] if about_pixels else ""
            raise InputError(f"too short, damaged or unsupported DICOM{cause}") from None


def read_header(path: Path) -> Dataset:
    with reading(path):
        meta = pydicom.filereader.read_file_meta_info(path)
        if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
            _limit_inflation(path, 144 + meta.FileMetaInformationGroupLength)
        return pydicom.dcmread(path, stop_before_pixels=True)


def _limit_inflation(path: Path, start: int) -> None:
    """pydicom would unpack all of such a file at once."""
    inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
    with path.open("rb") as file:
        file.seek(start)
        while packed := file.read(2**12):
            if (size := size + len(inflater.decompress(packed))) > _MOST_INFLATED_BYTES:
                raise TooLargeError(f"{path}: unpacks to over {_MOST_INFLATED_BYTES >> 20} MB")


def frame_shape(header: Dataset) -> tuple[int, int, int]:
    if int(header.get("SamplesPerPixel") or 1) != 1:
        raise InputError("holds a colour picture")
    return (
        int(header.get("NumberOfFrames") or 1),
        int(required(header, "Rows")),
        int(required(header, "Columns")),
    )


def read_frames(
    path: Path, header: Dataset, *, warn_if_lossy: bool = True, only: Any = slice(None)
) -> Floats:
    """[frame, row, column], as stored. `only` indexes the frames."""
    with reading(path):
        shape = frame_shape(header)
        require_memory(8 * shape[0] * shape[1] * shape[2], f"{path}: {shape[0]} frames")
        if warn_if_lossy:
            warn_of_loss(path, header)
        dataset = pydicom.dcmread(path)
        if not any(f"{kind}PixelData" in dataset for kind in ("", "Float", "DoubleFloat")):
            raise InputError("too short, or a header alone: it has no PixelData")
        return dicom_pixels.stored_values(dataset, shape)[only].astype(np.float32)


def warn_of_loss(path: Path, *headers: Dataset) -> None:
    if any(map(dicom_pixels.is_lossy, headers)):
        warn(f"{path} has been through lossy compression, so its values are not the measured ones")


def review(path: Path, header: Dataset, fields: FieldTable) -> None:
    """Hold a header to a reader's table, which names attributes at any depth by their keywords."""
    wanted, found = set(fields.names), defaultdict(list)

    def collect(dataset: Dataset) -> None:
        # Private attributes are left unparsed, as cameras damage them often.
        for tag in (tag for tag in dataset.keys() if tag in DicomDictionary):  # noqa: SIM118
            kind, *_, keyword = DicomDictionary[tag]
            if keyword in wanted and not dataset[tag].is_empty:
                found[keyword].append(dataset[tag].value)
            for each in dataset[tag].value or () if kind == "SQ" else ():
                collect(each)

    collect(header)
    fields.review(path, lambda keyword: found[keyword])


def required(dataset: Dataset, keyword: str) -> Any:
    if (value := dataset.get(keyword)) is None:
        raise InputError(f"the attribute {keyword} is missing")
    return value


def item(dataset: Dataset, sequence: str, index: int = 0) -> Dataset:
    """An item of a sequence, or an empty one."""
    items = dataset.get(sequence) or []
    return items[index] if index < len(items) else _NO_ITEM


def numbers(keyword: str, *datasets: Dataset) -> Doubles | None:
    """From the first of the datasets that has them."""
    for dataset in datasets:
        if (value := dataset.get(keyword)) is not None and np.size(value) and value != "":
            if not np.isfinite(values := np.array(value, float, ndmin=1)).all():
                raise InputError(f"{keyword} is not finite")
            return values
    return None


def number(keyword: str, *datasets: Dataset) -> float | None:
    values = numbers(keyword, *datasets)
    return None if values is None else float(values[0])


def moment(date_value: Any, time_value: Any = None) -> datetime | None:
    """From a DA and a TM, or from a DT alone. It is None if there is no time of day.

    A time with no date falls on `UNDATED`. An offset from UTC is left out: this is the local clock.
    """
    date, time = (str(each or "").strip(" \0") for each in (date_value, time_value))
    day = UNDATED
    if found := _DATE_TIME.fullmatch(date):
        time = time or found[4] or ""
        with suppress(ValueError):  # anonymisers write dates such as 00000000
            day = datetime(int(found[1]), int(found[2] or 1), int(found[3] or 1))
    if not time:
        return None
    found = _TIME.fullmatch(time)
    hours, minutes, seconds = (float(each or 0) for each in found.groups()) if found else (24, 0, 0)
    if hours > 23 or minutes > 59 or seconds >= 61:  # 60 is a leap second
        raise InputError(f"has the time {time[:20]!r}, which is not of the form HHMMSS")
    return day + timedelta(hours=hours, minutes=minutes, seconds=seconds)


def seconds_between(zero: datetime, later: datetime) -> float:
    """If either has no date, this is the nearer way round the clock."""
    seconds, day = (later - zero).total_seconds(), 86400
    if UNDATED.date() in (zero.date(), later.date()):
        return (seconds + day / 2) % day - day / 2
    return seconds


def image_types(header: Dataset) -> set[str]:
    return {str(each).upper() for each in np.ravel(header.get("ImageType") or [])}


def is_localiser(header: Dataset) -> bool:
    kinds = image_types(header)
    return header.get("Modality") == "CT" and bool(kinds & {"LOCALIZER", "SCOUT", "TOPOGRAM"})


def holds_projections(header: Dataset) -> bool:
    kinds = set(header.get("ImageType") or [])
    return header.get("Modality") == "NM" and bool(
        kinds & {"TOMO", "GATED TOMO"}
        or ("AngularViewVector" in header and not kinds & {"RECON TOMO", "RECON GATED TOMO"})
    )


class Frame:
    """The attributes of one frame: its own, the shared ones, those at the top or the detector's."""

    def __init__(self, header: Dataset, index: int = 0) -> None:
        self.header = header
        self.own = item(header, "PerFrameFunctionalGroupsSequence", index)
        self.groups = self.own, item(header, "SharedFunctionalGroupsSequence")

    def places(self, macro: str) -> list[Dataset]:
        """Where to look for an attribute that an enhanced file keeps in this sequence."""
        own = (item(group, macro) for group in self.groups)
        return [*own, self.header, item(self.header, "DetectorInformationSequence")]

    def text(self, keyword: str, macro: str = "") -> str:
        places = self.places(macro) if macro else [self.header]
        return next((str(each.get(keyword)).strip() for each in places if each.get(keyword)), "")

    def number(self, keyword: str, macro: str) -> float | None:
        return number(keyword, *self.places(macro))

    def private(self, maker: str, group: int, element: int) -> Any:
        """A maker's own attribute. It comes as bytes if the file does not state its type."""
        if maker not in self.text("Manufacturer").upper() or (group, element) not in self.header:
            return None
        with suppress(*DAMAGE, BytesLengthException):  # cameras damage them often
            value = self.header[group, element].value
            return value.decode("ascii").strip(" \0") if isinstance(value, bytes) else value
        return None
