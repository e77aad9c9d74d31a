"""From a study's folder to one scan, of all its beds and photopeaks."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.attenuation import attenuation_from_ct, attenuation_map
from emitomo._core.errors import GeometryError, InputError, in_own_words
from emitomo._core.image import Image
from emitomo._core.isotopes import Isotope
from emitomo._core.stacks import StackedScan
from emitomo._io.images.files import load_image, open_image
from emitomo._io.spect.scans import read_spect
from emitomo._io.text import PathLike, naming
from emitomo._spect.photopeaks import joined, warn_if_at_odds, with_attenuation
from emitomo._spect.scan import SpectScan, imaged_energy_kev

from .contents import survey
from .ct import coarsened, load_ct
from .plan import Numbers, Photopeak, Plan
from .studies import Channel

# Takes the files, the window's number in each and any calibration. A side window has no model.
Reader = Callable[[list[Path], list[int], Photopeak | None], SpectScan]


def read_study(
    folder: PathLike | Sequence[PathLike],
    *,
    calibration_cps_per_mbq: float | Sequence[float] | PathLike | None = None,
    study: int | None = None,
    ct: int | Sequence[int] | PathLike | Image | None = None,
    mu: Image | None = None,
    energy_window: int | Sequence[int] | None = None,
    scatter_windows: Sequence[int] | None = None,
    scatter_factor: float | None = None,
    isotope: str | Isotope | None = None,
    **options: Any,
) -> SpectScan | StackedScan:
    """Read an exported SPECT/CT study, with its beds, photopeaks, scatter and attenuation.

    `info` shows what is chosen and why, with the numbers of the studies, windows and CT series. The
    same facts go into the record of each reconstruction.

    Args:
        folder: The folder, which is searched at any depth. Several folders or files are searched as
            one.
        calibration_cps_per_mbq: The camera's sensitivity in cps/MBq for each photopeak, in the
            order of their windows. A single number is for the main photopeak, which is then used
            alone. The file that `Sensitivity.save` writes serves every photopeak that it has.
        study: Which study to read, counted from 1, if the folder holds several.
        ct: The number of a CT series in the folder, or the numbers of several that lie end to end.
            It may also be a path or an `Image` from elsewhere, or 'none'. By default it is the CT
            in the projections' frame of reference.
        mu: An attenuation map for the main photopeak in 1/cm or 1/mm, in place of a CT. It is
            scaled for the other photopeaks.
        energy_window: The numbers of the photopeaks' windows. By default they are all that hold a
            strong line.
        scatter_windows: The numbers of the side windows. By default they are those beside each
            photopeak.
        scatter_factor: The `factor` of `scatter_estimate`. With 0, scatter is not corrected.
        isotope: The radionuclide. By default it is the one that the files name, or that their
            labels or windows show.
        **options: Other arguments of `read_spect`.

    Returns:
        A `SpectScan` for one photopeak, or a `StackedScan` for several, with the main one first.

    Example:
        >>> scan = emitomo.read_study("export", calibration_cps_per_mbq=9.5)
        >>> scan.isotope.name, scan.unit
        ('Lu-177', 'Bq/mL')
    """
    if mu is not None and ct is not None:
        raise InputError("give `mu` or `ct`, and not both")
    listed = [folder] if isinstance(folder, str | os.PathLike) else list(folder)
    plan = plan_of([Path(each) for each in listed], study, isotope)
    plan.choose_windows(
        energy_window, [] if scatter_factor == 0 else scatter_windows, calibration_cps_per_mbq
    )
    elsewhere = choose_attenuation(plan, ct, has_map=mu is not None)

    def read(paths: list[Path], numbers: list[int], peak: Photopeak | None) -> SpectScan:
        scan = read_spect(paths, energy_window=numbers, isotope=plan.override, **options)
        return scan.replace(calibration_cps_per_mbq=peak.calibration) if peak else scan

    plain = scatter_windows is not None or scatter_factor is not None
    peaks = read_photopeaks(plan, read, scatter_factor, plain=plain)
    peaks = with_attenuation(peaks, mu) if mu is not None else with_ct(peaks, plan, elsewhere, [])
    return finished(peaks, plan)


def plan_of(paths: Sequence[Path], study: int | None, isotope: str | Isotope | None) -> Plan:
    if not paths:
        raise InputError("no folder was given")
    plan = Plan(" and ".join(map(str, paths)), survey(paths))
    plan.choose_study(study)
    plan.choose_isotope(isotope)
    return plan


def choose_attenuation(
    plan: Plan, ct: Numbers | PathLike | Image | None, *, has_map: bool
) -> Path | Image | None:
    """Gives the CT, if it is not one of the folder's series."""
    if has_map:
        plan.facts["attenuation"] = "the map that was given or asked for, and no CT"
    elif isinstance(ct, str) and ct.lower() == "none":
        plan.facts["attenuation"] = "none, as was asked"
    elif isinstance(ct, Image):
        plan.facts["attenuation"] = "the CT that was given"
        return ct
    elif isinstance(ct, str | os.PathLike):
        plan.facts["attenuation"] = f"{ct}, which was given"
        return Path(ct)
    else:
        plan.choose_ct(ct)
    return None


def read_photopeaks(
    plan: Plan, read: Reader, factor: float | None, *, plain: bool
) -> list[SpectScan]:
    """Each with its scatter, and all with the main one's time zero."""
    from emitomo._spect.corrections import scatter_estimate
    from emitomo._spect.scatter_tails import within_counts

    def read_channel(channel: Channel, peak: Photopeak | None) -> SpectScan:
        return read([file.path for file in channel.files], channel.numbers, peak)

    scans: list[SpectScan] = []
    zero = plan.peaks[0].channel.started
    for peak in plan.peaks:
        scan = read_channel(peak.channel, peak)
        if peak.sides:
            with warnings.catch_warnings(action="ignore"):  # they repeat the peak's
                sides = [read_channel(channel, None) for channel in peak.sides]
            background = scatter_estimate(scan, *sides, factor=0.5 if factor is None else factor)
            if not plain:
                background, moved = within_counts(background, scan)
                if moved:
                    _note_tails(plan, peak, moved)
            scan = scan.replace(background=background)
        if zero and peak.channel.started not in (None, zero) and scan.start_seconds is not None:
            later = ((peak.channel.started or zero) - zero).total_seconds()
            scan = scan.replace(start_seconds=scan.start_seconds + later)
            scan.record["time_zero"] = scans[0].record.get("time_zero")
        scans.append(scan)
    first, *others = (scan.record.get("bed_offsets_mm", [0]) for scan in scans)
    if any(len(each) != len(first) or not np.allclose(each, first, atol=1) for each in others):
        raise GeometryError(
            f"{plan.name}: the photopeaks' beds lie at different places; choose one photopeak, "
            "with `energy_window`"
        )
    return scans


def _note_tails(plan: Plan, peak: Photopeak, moved: float) -> None:
    plan.facts.setdefault("scatter", {})[f"window {peak.channel.number}"] = in_own_words(
        f"the side windows overstate it far from the sources, so {moved:.0%} of it is moved to "
        "where the counts are (`scatter_factor=0.5` leaves it)"
    )


def with_ct(
    peaks: list[SpectScan], plan: Plan, elsewhere: Path | Image | None, inputs: list[Path]
) -> list[SpectScan]:
    """The attenuation of each photopeak, from the study's own CT or map, or a CT from elsewhere."""
    geometry = peaks[0].geometry
    scanner = geometry.axes, geometry.centre_mm
    if plan.map_path:
        stored = open_image(plan.map_path, scanner=scanner)
        inputs += stored.files
        if stored.unit != "1/cm":
            raise InputError(
                f"{plan.map_path} does not say that it holds attenuation in 1/cm; give `mu`, or "
                "`ct='none'`"
            )
        with naming(plan.map_path):
            return with_attenuation(peaks, attenuation_map(load_image(stored)))
    if not plan.cts and elsewhere is None:
        return peaks
    if None in (energies := [imaged_energy_kev(peak) for peak in peaks]):
        raise InputError(
            f"{plan.name}: the CT needs the photons' energy; give `isotope` and `view_seconds`, or "
            "`ct='none'`"
        )
    voxel_mm = min(peaks[0].default_grid().voxel_mm)
    inputs += [file for series in plan.cts for file in series.files]
    if isinstance(elsewhere, Path):
        inputs += (stored := open_image(elsewhere, scanner=scanner)).files
        elsewhere = load_image(stored)
    with naming(plan.cts[0].files[0].parent if plan.cts else Path(plan.name)):
        ct = load_ct(plan.cts, voxel_mm) if elsewhere is None else coarsened(elsewhere, voxel_mm)
        maps = [attenuation_from_ct(ct, energy_kev=kev or 0) for kev in energies]
    return [peak.replace(mu=mu) for peak, mu in zip(peaks, maps, strict=True)]


def finished(peaks: list[SpectScan], plan: Plan) -> SpectScan | StackedScan:
    warn_if_at_odds(peaks)
    peaks[0].record["study"] = plan.summary()
    return joined(peaks)
