"""Sinograms of corrections, as other programs write them and read them."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.acquisition import efficiencies_of, mean_background_of
from emitomo._core.arrays import Floats, as_floats, format_shape
from emitomo._core.errors import GeometryError, InputError, require_kind, warn
from emitomo._io.interfile import pet_header as interfile_pet
from emitomo._io.interfile.header import Header
from emitomo._io.interfile.pet_writer import output_files, write_sinograms
from emitomo._io.interfile.sinograms import read_sinograms
from emitomo._io.interfile.time_bins import stored_bins
from emitomo._io.output import together
from emitomo._io.text import PathLike, naming
from emitomo._pet.acquisition import live_fraction_of, normalisation_of
from emitomo._pet.crystal_pairs import ratio_of
from emitomo._pet.gains import bin_gains
from emitomo._pet.layout import SinogramLayout, changed_layout, untimed
from emitomo._pet.normalisation import Normalisation, detector_gains
from emitomo._pet.scan import PetScan, of_lines

Sinogram = PathLike | NDArray[Any]
Sinograms = Sinogram | Sequence[Sinogram] | None

PROMPTS, MULTIPLICATIVE, ADDITIVE = "prompts.hs", "mult_factors.hs", "additive_term.hs"
_ALIKE_IN_TIME, _LITTLE_NEGATIVE = 0.002, 0.001


def with_corrections(
    scan: PetScan,
    *,
    multiplicative: Sinograms = None,
    normalisation_factors: Sinograms = None,
    attenuation_factors: Sinograms = None,
    additive: Sinograms = None,
    background_counts: Sinograms = None,
) -> PetScan:
    """Give a PET scan the correction sinograms that another program has made.

    Each term is an Interfile file or an array, or a list of them. With m for the product of all
    that multiplies, the mean counts are::

        m * (exposure * line integral in mm + additive) + background_counts

    Args:
        scan: A `PetScan`. The terms must have the same lines as its sinograms.
        multiplicative: Factors that multiply, in place of the scan's efficiencies. SIRF and PETRIC
            use this form.
        normalisation_factors: Factors that divide, in place of the scan's efficiencies. STIR and
            the scanners' makers use this form.
        attenuation_factors: Corrections from 1 upwards, or transmissions up to 1, in place of `mu`.
        additive: The randoms and the scatter divided by m, as STIR and PETRIC have them.
        background_counts: The mean counts of randoms or of scatter, as they are in the prompts.

    Returns:
        A new `PetScan` with these terms.

    Example:
        >>> scan = emitomo.with_corrections(
        ...     emitomo.read_pet("petric/prompts.hs"),
        ...     multiplicative="petric/mult_factors.hs",
        ...     additive="petric/additive_term.hs",
        ... )
    """
    if not isinstance(scan, PetScan):
        raise InputError("sinograms of corrections go with sinograms; histogram list mode first")
    layout, lines = scan.layout, untimed(scan.layout)
    factors = [_factors(each, layout) for each in _listed(multiplicative)]
    factors += [_inverse(_factors(each, layout)) for each in _listed(normalisation_factors)]
    passed = [_transmission(_factors(each, layout)) for each in _listed(attenuation_factors)]
    if scan.mu is not None and passed:
        raise InputError("give `attenuation_factors` or an attenuation map, and not both")
    if scan.mu is not None and _listed(multiplicative):
        warn(
            "the attenuation map is applied too, though `multiplicative` usually holds its factors"
        )
    if factors or passed:
        own = normalisation_of(scan)
        if factors and scan.normalisation is not None:
            warn("the sinograms of factors replace the scan's own normalisation")
        if not factors:
            passed.append(
                detector_gains(own, lines, np.arange(len(scan.counts)), summed=scan.summed)
            )
        bins = math.prod([*factors, *passed], start=1 / bin_gains(lines, summed=scan.summed))
        absolute = own.absolute and not factors
        scan = scan.replace(
            normalisation=Normalisation(lines.scanner, bins=bins, layout=lines, absolute=absolute)
        )
    return _with_backgrounds(scan, _listed(additive), _listed(background_counts))


def _with_backgrounds(scan: PetScan, additive: list[Sinogram], counts: list[Sinogram]) -> PetScan:
    if not (additive or counts):
        return scan
    if scan.delayeds is not None and scan.randoms != "none":
        if additive:
            warn("`additive` holds the randoms, so the scan's delayeds are not used")
            scan = scan.replace(randoms="none")
        else:
            warn("`background_counts` is added to the delayeds' randoms (or `randoms='none'`)")
    parts = [] if scan.background is None else [scan.background]
    parts += [_values(each, scan.layout)[0] for each in counts]
    for values in (_values(each, scan.layout)[0] for each in additive):
        gains = efficiencies_of(scan)[0]
        parts.append(values * (gains if values.ndim == gains.ndim else gains[:, 0]))
    if len({each.ndim for each in parts}) > 1:
        times = np.float32(scan.counts.shape[1])
        parts = [each if each.ndim == 4 else each[:, None] / times for each in parts]
    return scan.replace(background=sum(parts[1:], parts[0]))


def _listed(given: Sinograms) -> list[Sinogram]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]  # type: ignore[list-item]


def _values(source: Sinogram, layout: SinogramLayout) -> tuple[Floats, int]:
    """With the time bins, if both have them. Also the number of time bins that each adds up."""
    name, added = "a sinogram of corrections", 1
    if isinstance(source, np.ndarray):
        values = as_floats(source, name, (untimed(layout) if source.ndim == 3 else layout).shape)
    else:
        with naming(name := str(source)):
            values, added = _read(Header(Path(source)), layout)
    finite = np.isfinite(values)  # a division by the efficiency of a gap leaves the others
    values = values if finite.all() else np.where(finite, values, np.float32(0))
    if values.min() < -_LITTLE_NEGATIVE * values.max():
        warn(f"{name} goes down to {values.min():g}; taking its negative values as 0")
    return (np.maximum(values, 0) if values.min() < 0 else values), added


def _read(header: Header, layout: SinogramLayout) -> tuple[Floats, int]:
    if header.holds_image() or not header.is_pet() or interfile_pet.is_list_mode(header):
        raise InputError("holds no PET sinograms")
    if (frames := interfile_pet.frame_count(header)) > 1:
        raise InputError(f"holds {frames} time frames, and a correction is for one")
    own, order = interfile_pet.read_layout(header, layout.scanner)
    if changed_layout(own, scanner=layout.scanner) != untimed(layout):
        raise GeometryError(
            f"its {format_shape(own.shape)} bins are not the lines of the scan, which has "
            f"{format_shape(untimed(layout).shape)}; check their span and mashing"
        )
    bins, timing = stored_bins(header), layout.time_of_flight
    if timing and bins not in (1, timing.bins):
        raise GeometryError(f"has {bins} time bins, and the scan has {timing.bins}")
    is_timed = timing and bins > 1
    return read_sinograms(header, layout if is_timed else own, order, 1)[0], 1 if is_timed else bins


def _factors(source: Sinogram, layout: SinogramLayout) -> Floats:
    """One for each line."""
    values, added = _values(source, layout)
    if values.ndim == 3:
        return values / np.float32(added)
    mean = of_lines(values) / np.float32(values.shape[1])
    spread = sum(np.abs(each - mean).sum(dtype=float) for each in values.swapaxes(0, 1))
    if (spread := spread / max(values.sum(dtype=float), 1e-30)) > _ALIKE_IN_TIME:
        warn(f"a sinogram's factors differ by {spread:.1%} among the time bins; taking their mean")
    return mean


def _inverse(factors: Floats) -> Floats:
    return ratio_of(np.ones_like(factors), factors)


def _transmission(factors: Floats) -> Floats:
    above, below = (
        np.count_nonzero(each) for each in (factors > 1.02, (factors > 0) & (factors < 0.98))
    )
    if min(above, below) > 0.05 * max(above, below):
        raise InputError(
            "`attenuation_factors` lie both above and below 1; if they hold a normalisation too, "
            "give them as `normalisation_factors` or `multiplicative`"
        )
    return _inverse(factors) if above > below else factors


def correction_files(folder: Path) -> list[Path]:
    return [f for name in (PROMPTS, MULTIPLICATIVE, ADDITIVE) for f in output_files(folder / name)]


@together()
def write_corrections(scan: PetScan, folder: PathLike) -> None:
    """Write a PET scan and its corrections as sinograms that STIR and `read_petric` read.

    The files are prompts.hs, mult_factors.hs and additive_term.hs, in the sense of
    `with_corrections`. They hold every term of the model except the blur.

    Args:
        scan: A `PetScan`, with its corrections.
        folder: The folder to write into.

    Example:
        >>> scan = emitomo.read_pet("sinograms.hs", mu=emitomo.read_image("mu.nii.gz"))
        >>> emitomo.write_corrections(scan, "for-stir")
    """
    require_kind(scan, PetScan, "scan")
    gains = efficiencies_of(scan)[0] * np.float32(live_fraction_of(scan))
    gains, background = np.broadcast_to(gains, scan.counts.shape), mean_background_of(scan)
    additive = np.zeros_like(scan.counts) if background is None else ratio_of(background, gains)
    plain = PetScan(scan.counts, scan.layout, axes=scan.axes, precorrected=scan.precorrected)
    absolute = 1.0 if normalisation_of(scan).absolute else None
    kept = "seconds", "start_seconds", "isotope", "centre_mm", "blur", "resolution_mm"
    prompts = plain.replace(
        **{name: getattr(scan, name) for name in kept},
        calibration_factor=scan.calibration_factor or absolute,
    )
    write_sinograms(prompts, Path(folder, PROMPTS))
    write_sinograms(plain.replace(counts=gains), Path(folder, MULTIPLICATIVE))
    write_sinograms(plain.replace(counts=additive), Path(folder, ADDITIVE))
