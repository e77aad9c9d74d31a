"""The options of `recon` and `convert` that shape DICOM output."""

import argparse
from pathlib import Path
from typing import Any

from emitomo._core.errors import warn


def add_dicom_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("DICOM output").add_argument
    add(
        "--dicom",
        choices=("nm", "pet"),
        help="default: nm, one .dcm file; pet makes the output a folder of slices in Bq/mL",
    )
    add(
        "--identifiers-from",
        type=Path,
        metavar="DICOM",
        help="copy the patient and the study from this file or folder; default: name nobody",
    )


def planned_files(options: argparse.Namespace) -> list[Path]:
    """Those that the output will replace. What would fail at the end is refused now."""
    from emitomo._io.images.destination import Destination
    from emitomo._io.images.writer import files_at
    from emitomo._io.output import protect_inputs

    target = Destination.of(options.output, options.dicom, options.identifiers_from)
    files = files_at(target, record=True)
    if sources := target.identifier_files():
        protect_inputs(files, sources)
    return files


def require_fitting_unit(options: argparse.Namespace, unit: str) -> None:
    if options.dicom == "pet":
        from emitomo._io.dicom.pet_writer import require_activity

        require_activity(unit)


def save_reconstruction(image: Any, options: argparse.Namespace) -> None:
    if options.ct:
        _join_frame_of_reference(image, options.ct)
    image.save(options.output, dicom=options.dicom, identifiers_from=options.identifiers_from)


def _join_frame_of_reference(image: Any, ct: Path) -> None:
    """The image was made in the CT's coordinates, and its contours are drawn on the CT."""
    from emitomo._core.exam import scan_settings
    from emitomo._io.kinds import is_dicom

    if not (ct.is_dir() or (ct.is_file() and is_dicom(ct))):  # it may be a number in a study
        return
    from emitomo._io.dicom.identifiers import ct_frame_of_reference

    scan = scan_settings(image.record)
    if frame := ct_frame_of_reference(ct):
        if scan.get("frame_of_reference", frame) != frame:
            warn(
                f"{ct} has another frame of reference than the projections; taking them as "
                "aligned, and giving the image the CT's"
            )
        scan["frame_of_reference"] = frame
