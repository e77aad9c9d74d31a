"""What a folder holds: projections, CT series, and everything else."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.errors import FileError, InputError, warn
from emitomo._core.isotopes import Window
from emitomo._io.interfile import spect as interfile_spect
from emitomo._io.interfile.header import Header
from emitomo._io.kinds import Kind, is_dicom, kind_of
from emitomo._io.projections import Projections
from emitomo._io.spect.scans import read_projections
from emitomo._io.text import DAMAGE, naming, read_start

_FOREIGN = "neither DICOM nor Interfile projections"
_SECONDARY_CAPTURE, _DIRECTORY = "1.2.840.10008.5.1.4.1.1.7", "1.2.840.10008.1.3.10"
_PICTURES = ("1.2.840.10008.5.1.4.1.1.2", "1.2.840.10008.5.1.4.1.1.20")  # CT and NM
_UNEVEN, _MOST_PASSES = 0.02, 8
_LEAST_AXIAL = 0.8  # the cosine of a slice's tilt
_BY_MODALITY = {
    **dict.fromkeys(("SR", "DOC", "KO", "PR"), "report"),
    "RTSTRUCT": "structure set",
    "REG": "registration",
}


@dataclass(frozen=True, kw_only=True)
class ProjectionFile:
    path: Path
    orbits: list[Projections]  # of the first window, with each row's counts summed
    windows: list[Window | None]
    window_names: list[str]
    family: tuple[str, ...]  # files that differ in this are never of one scan
    frame: str = ""  # of reference
    study: str = ""
    derived: bool = False
    labels: tuple[str, ...] = ()  # free text that may name the isotope
    map_path: Path | None = None  # SIMIND's own attenuation map

    @property
    def started(self) -> datetime | None:
        return self.orbits[0].started


@dataclass(frozen=True, kw_only=True)
class CtSeries:
    headers: dict[Path, Any]
    frame: str
    study: str
    started: datetime | None
    derived: bool
    z_mm: tuple[float, float]  # its ends, towards the feet
    width_mm: float
    traits: str  # which tell it from others

    @property
    def files(self) -> list[Path]:
        return list(self.headers)


@dataclass
class Contents:
    projections: list[ProjectionFile] = field(default_factory=list)
    cts: list[CtSeries] = field(default_factory=list)
    passed_over: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))
    faults: list[str] = field(default_factory=list)

    def warn_of_faults(self) -> None:
        """A file that is lost may be a bed, or the end of the CT."""
        for fault in self.faults:
            warn(f"{fault}; it is left out of the study")


def survey(paths: Sequence[Path]) -> Contents:
    """Of folders, at any depth, and of files. Only what is then chosen gets its warnings."""
    contents, seen = Contents(), set[str]()
    slices: dict[tuple[Any, ...], list[tuple[Path, Any]]] = defaultdict(list)
    for path in _files(paths):
        try:
            with warnings.catch_warnings(action="ignore"):
                if is_dicom(path):
                    reason = _enter_dicom(path, contents, slices, seen)
                else:
                    reason = _enter_interfile(path, contents)
        except InputError as error:
            contents.faults.append(str(error))
            reason = "damaged or not supported"
        if reason:
            contents.passed_over[reason].append(path)
    for own in (each for series in slices.values() for each in _passes(series)):
        try:
            series = _ct_series(own)
        except InputError as error:
            contents.faults.append(str(error))
            series = None
        if series:
            contents.cts.append(series)
        else:
            contents.passed_over["CT that is no volume"] += [path for path, _ in own]
    return contents


def _files(paths: Sequence[Path]) -> Iterator[Path]:
    visited = set()
    for path in paths:
        if not path.is_dir():
            read_start(path, 1)  # which refuses one that is missing
            yield path
            continue
        for folder, inner, names in os.walk(path, onerror=_unlisted, followlinks=True):
            if (real := Path(folder).resolve()) in visited:  # by way of a link
                inner.clear()
                continue
            visited.add(real)
            inner[:] = sorted(name for name in inner if not name.startswith("."))
            files = (Path(folder, name) for name in sorted(names) if not name.startswith("."))
            yield from filter(Path.is_file, files)


def _unlisted(error: OSError) -> None:
    warn(f"{error.filename}: {error.strerror}, so its files are left out of the study")


def _enter_dicom(
    path: Path, contents: Contents, slices: dict[Any, list[tuple[Path, Any]]], seen: set[str]
) -> str | None:
    """Gives the reason to pass the file over, if there is one."""
    from emitomo._io.dicom import dataset as dicom

    header = dicom.read_header(path)
    with dicom.reading(path):
        if reason := _kind_passed_over(header):
            return reason
        if dicom.holds_projections(header):
            entry = _dicom_projections(path, header)
            if any(_is_copy(entry, each) for each in contents.projections):
                return "copy"
            contents.projections.append(entry)
            return None
        places = dicom.Frame(header).places
        cosines = dicom.numbers("ImageOrientationPatient", *places("PlaneOrientationSequence"))
        if cosines is None or abs(cosines[0] * cosines[4] - cosines[1] * cosines[3]) < _LEAST_AXIAL:
            return "CT that is not transverse"
        series = str(header.get("SeriesInstanceUID") or path.parent)
        position = dicom.numbers("ImagePositionPatient", *places("PlanePositionSequence"))
        if (identity := f"{series} {header.get('SOPInstanceUID')} {position}") in seen:
            return "copy"
        seen.add(identity)
        slices[series, *dicom.frame_shape(header)[1:]].append((path, header))
    return None


def _kind_passed_over(header: Any) -> str | None:
    from emitomo._io.dicom import dataset as dicom

    kind = str(header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID") or "")
    modality, types = str(header.get("Modality") or ""), dicom.image_types(header)
    if kind == _DIRECTORY:
        return "DICOMDIR"
    if modality in _BY_MODALITY:
        return _BY_MODALITY[modality]
    if kind.startswith(_SECONDARY_CAPTURE) and not dicom.holds_projections(header):
        return "secondary capture"
    if not modality:
        raise InputError("too short or damaged: it has no Modality")
    if dicom.holds_projections(header):
        return "transmission scan" if "TRANSMISSION" in types else None
    if types & {"SCREEN SAVE", "DOSE_INFO"}:
        return "secondary capture"
    if modality not in ("CT", "NM", "PT"):
        return f"modality {modality[:16]}"
    if "Rows" not in header and kind in _PICTURES:
        raise InputError("too short or damaged: it has no Rows")
    if "Rows" not in header:
        return "a maker's own data"
    if modality == "CT":
        if dicom.is_localiser(header):
            return "localiser"
        in_hounsfield = str(header.get("RescaleType") or "HU").upper() in ("HU", "US")
        return None if in_hounsfield else "CT in other units than Hounsfield's"
    if types & {"STATIC", "DYNAMIC", "GATED", "WHOLE BODY"}:
        return "planar or whole-body scan"
    return "vendor's attenuation map" if "TRANSMISSION" in types else "reconstruction"


def _summed_orbits(path: Path) -> list[Projections]:
    parts = read_projections(path, 1)
    return [replace(part, counts=part.counts.sum(axis=2, keepdims=True)) for part in parts]


def _is_copy(a: ProjectionFile, b: ProjectionFile) -> bool:
    """By the counts, since anonymisers change identifiers, or give all files the same."""
    traits = [
        (e.family, e.windows, e.derived, [(p.started, p.centre_mm, p.bed_mm) for p in e.orbits])
        for e in (a, b)
    ]
    return traits[0] == traits[1] and all(
        ours.start_deg == theirs.start_deg and np.array_equal(ours.counts, theirs.counts)
        for ours, theirs in zip(a.orbits, b.orbits, strict=True)
    )


def _dicom_projections(path: Path, header: Any) -> ProjectionFile:
    from emitomo._io.dicom import dataset as dicom
    from emitomo._io.dicom import spect as dicom_spect

    windows, tracer = (
        dicom_spect.energy_windows(header),
        dicom.item(header, "RadiopharmaceuticalInformationSequence"),
    )
    names = [
        str(dicom.item(header, "EnergyWindowInformationSequence", n).get("EnergyWindowName") or "")
        for n in range(len(windows))
    ]
    labels = [
        dicom.item(tracer, "RadionuclideCodeSequence").get("CodeMeaning"),
        tracer.get("Radiopharmaceutical"),
        dicom.item(tracer, "RadiopharmaceuticalCodeSequence").get("CodeMeaning"),
        *names,
    ]
    frame, study = (str(header.get(f"{n}UID") or "") for n in ("FrameOfReference", "StudyInstance"))
    return ProjectionFile(
        path=path,
        orbits=_summed_orbits(path),
        windows=windows,
        window_names=names,
        family=(str(header.get("PatientID") or ""), frame or study),
        frame=frame,
        study=study,
        derived="DERIVED" in dicom.image_types(header),
        labels=tuple(str(each) for each in labels if each),
    )


def _enter_interfile(path: Path, contents: Contents) -> str | None:
    try:
        if b":=" not in read_start(path, 512) or kind_of(path) is not Kind.INTERFILE:
            return _FOREIGN
        with naming(path):
            interfile_spect.require_spect(header := Header(path))
    except FileError:
        return _FOREIGN
    with naming(path):
        windows = interfile_spect.energy_windows(header)
        family = header.text("patient ID", ""), header.text("study ID", "")
        if header.from_simind:  # which writes NAME_tot_w1, NAME_tot_w2, ... for each run
            family = str(path.parent), re.sub(r"_w\d+$", "", path.stem)
        map_name = header.text("Name of Aligned Density Map", "none")
    map_path = path.with_name(re.split(r"[\\/]", map_name)[-1] or "none")
    entry = ProjectionFile(
        path=path,
        orbits=_summed_orbits(path),
        windows=windows,
        window_names=[""] * len(windows),
        family=family,
        map_path=map_path if map_path.is_file() else None,
    )
    contents.projections.append(entry)
    return None


def _passes(slices: list[tuple[Path, Any]]) -> list[list[tuple[Path, Any]]]:
    """One series may hold a CT of each bed, whose slices overlap or are out of step."""
    passes, heights = defaultdict(list), []
    try:
        for path, header in slices:
            passes[str(header.get("AcquisitionNumber"))].append((path, header))
            heights.append(float(header.ImagePositionPatient[2]))
    except (*DAMAGE, AttributeError):  # such as an enhanced file, which is read as a whole
        return [slices]
    steps = np.diff(np.sort(heights))
    is_even = len(steps) == 0 or np.ptp(steps) < _UNEVEN * steps.mean()
    return [slices] if is_even or len(passes) > _MOST_PASSES else list(passes.values())


def _ct_series(slices: list[tuple[Path, Any]]) -> CtSeries | None:
    from emitomo._io.dicom import dataset as dicom
    from emitomo._io.dicom.frames import frame_order

    path, header = slices[0]
    with dicom.reading(path):
        frames = [dicom.Frame(h, n) for _, h in slices for n in range(dicom.frame_shape(h)[0])]
        positions = [
            dicom.numbers("ImagePositionPatient", *each.places("PlanePositionSequence"))
            for each in frames
        ]
        heights = np.unique([-each[-1] for each in positions if each is not None])
        if len(heights) < 2:
            return None
        step, first = float(np.median(np.diff(heights))), frames[0]
        width = (first.number("PixelSpacing", "PixelMeasuresSequence") or 0) * header.Columns
        traits = [f"{len(frames)} slices of {step:.3g} mm", f"{width:.0f} mm wide"]
        if kernel := first.text("ConvolutionKernel"):
            traits.append(f"kernel {kernel[:16]}")
        if number := first.text("SeriesNumber"):
            traits.insert(0, f"series number {number}")
        started = frame_order(first)[0]
        return CtSeries(
            headers=dict(slices),
            frame=first.text("FrameOfReferenceUID"),
            study=first.text("StudyInstanceUID"),
            started=None if started.year == dicom.UNDATED.year else started,
            derived="DERIVED" in dicom.image_types(header),
            z_mm=(heights[0] - step / 2, heights[-1] + step / 2),
            width_mm=width,
            traits=", ".join(traits),
        )
