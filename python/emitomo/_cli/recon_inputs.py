"""What recon reads: the scans, the grid, and the images that go with them."""

import argparse
from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError, warn

from . import pet, pet_corrections, study
from .destination import planned_files, require_fitting_unit
from .model import with_model
from .options import (
    choose_grid,
    open_beside,
    read_scan,
)

PRIORS = ("relative-difference", "quadratic", "bowsher")


def read_inputs(
    options: argparse.Namespace, writes: bool
) -> tuple[list[Any], dict[str, Any], list[Path]]:
    """The frames, the arguments that every algorithm takes, and the files read."""
    from emitomo._core.arrays import positive_numbers
    from emitomo._io.images import files as images
    from emitomo._io.modality import holds_pet, holds_petric
    from emitomo._io.output import protect_inputs

    from .recon_report import report_path

    if options.post_filter and any(options.post_filter):
        positive_numbers(options.post_filter, "--post-filter", 3)
    outputs = planned_files(options) + pet_corrections.planned_files(options) if writes else []
    if report := report_path(options):
        from emitomo._plot.report import require_html

        require_html(report)
        outputs += [report] * writes
    inputs: list[Path] = []
    is_petric = holds_petric(options.projections[0])
    is_pet = is_petric or bool(options.scanner) or holds_pet(options.projections[0])
    for name, flag in options.foreign[is_pet].items():
        if getattr(options, name) is not None and getattr(options, name) is not False:
            raise InputError(f"{flag} does not apply to {'PET' if is_pet else 'SPECT'} data")
    scans: list[Any]
    petric = pet_corrections.read_folder(options, inputs) if is_petric else None
    if petric:
        scans = [petric.scan]
    elif is_pet:
        scans = pet.read_frames(options, inputs)
    elif study.is_study(options):
        scans = [study.read_study(options, inputs)]
    else:
        scans = [with_model(options, read_scan(options, inputs), inputs)]
    if len(scans) > 1 or options.frames:
        _check_frames(options, scans)
    require_fitting_unit(options, scans[0].unit)
    first = getattr(scans[0], "parts", scans)[0]
    scanner = first if is_pet else first.geometry
    own_image = petric.initial if petric else None
    default_grid = (lambda: own_image.grid) if own_image else scans[0].default_grid
    shared = {
        "grid": choose_grid(options, scanner, default_grid, inputs),
        "support": options.support
        and images.load_image(open_beside(options.support, scanner, inputs)),
        "support_radius_mm": options.support_radius,
        "threads": options.threads,
        "comm": options.comm,
    }
    if options.initial:
        shared["initial"] = images.load_image(open_beside(options.initial, scanner, inputs))
    if options.algorithm == "map":
        guide = options.guide and images.load_image(open_beside(options.guide, scanner, inputs))
        shared["prior"] = _prior(options.prior, guide)
        if petric:
            shared |= _challenge(options, petric, shared["grid"])
    if options.checkpoint and options.checkpoint.resolve() in [path.resolve() for path in outputs]:
        raise InputError(f"{options.checkpoint} cannot be both the checkpoint and an output")
    protect_inputs(outputs, inputs)
    return scans, shared, inputs


def _challenge(options: argparse.Namespace, petric: Any, grid: Any) -> dict[str, Any]:
    """A PETRIC folder's own problem, as far as no option asks for another."""
    if petric.initial is None:
        return {}
    if petric.initial.grid != grid:
        warn(
            "the PETRIC folder's first image, prior and beta are for its own grid, and are not used"
        )
        return {}
    own = {} if options.initial else {"initial": petric.initial}
    if petric.prior and options.prior in (None, PRIORS[0]) and not options.guide:
        own["prior"] = petric.prior
        if options.beta is None and options.strength is None:
            own["beta"] = petric.beta
    return own


def _prior(name: str | None, guide: Any) -> Any:
    from emitomo import priors

    if name is not None and (name == "bowsher") != (guide is not None):
        raise InputError("--prior bowsher and --guide go together")
    if guide is not None:
        return priors.Bowsher(guide)
    return priors.Quadratic() if name == "quadratic" else priors.RelativeDifference()


def _check_frames(options: argparse.Namespace, scans: list[Any]) -> None:
    from itertools import pairwise

    from emitomo._io.images.dynamic import require_room_for_frames
    from emitomo._pet.acquisition import duration_of

    require_room_for_frames(options.output, options.dicom)
    if options.checkpoint:
        raise InputError("--checkpoint is for one frame")
    if not all(duration_of(scan) for scan in scans):
        raise InputError("several files are frames, and each then needs its 'image duration (sec)'")
    if any(
        b.start_seconds < a.start_seconds + 0.9 * (duration_of(a) or 0) for a, b in pairwise(scans)
    ):
        raise InputError("several files are frames, and each must start after the one before")
