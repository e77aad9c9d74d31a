"""Measuring a camera's sensitivity from a scan of a source of known activity."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from emitomo._core.acquisition import efficiencies_of, settings_of
from emitomo._core.arrays import Doubles, non_negative_number, positive_number
from emitomo._core.errors import InputError, require_kind, warn
from emitomo._core.exam import When, exam_of, seconds_from_zero
from emitomo._core.image import Image
from emitomo._core.isotopes import Isotope, decays_per_becquerel, window_misfit
from emitomo._recon.em import osem

from .exposures import Exposures
from .geometry import view_heads
from .scan import SpectScan
from .sensitivity import Sensitivity, collimator_facts, corrections_in

_ITERATIONS = 6
_LEAST_VIEWS = 8  # to reconstruct from
_MOST_HALF_LIVES = 10
_MOST_SPREAD = 0.1  # among views or heads
_MOST_AT_THE_END = 0.25  # of the fullest row's counts
_MOST_CPS = 20_000  # at which a dead time of 1 microsecond loses 2%
_WIDEST_MM = {"tomographic": 70, "planar": 170}  # a flat dish is a usual planar source
_CORE = 0.4  # of the greatest depth within a phantom, how far from its wall the mean is taken


def measure_sensitivity(
    scan: SpectScan,
    *,
    activity_mbq: float,
    measured_at: When,
    volume_ml: float | None = None,
    background_cps: float = 0.0,
    **options: Any,
) -> Sensitivity:
    """Measure the sensitivity of one camera head from a scan of a known source.

    A scan with no attenuation map is taken to be of a small source in air, whose counts give the
    answer. A scan with a map is taken to be of a phantom, and is reconstructed with all its terms.
    So is a scan through a pinhole.

    Args:
        scan: A scan from `read_spect` or `read_planar_scan`, with the corrections that patients'
            scans will get.
        activity_mbq: The activity of the source when it was measured, in MBq.
        measured_at: The time of that measurement, such as '2025-03-14T09:30', '09:30' on the day of
            the scan, or '45min' before the scan's start. It may also be a datetime or a timedelta.
        volume_ml: The volume of a uniform phantom, in mL. The concentration in its middle is then
            used in place of the total, so it may be longer than the field of view.
        background_cps: What one head counts in this window with no source, in counts per second.
        **options: Arguments of `osem`, which makes 6 iterations by default.

    Returns:
        A `Sensitivity` in cps/MBq, for a scan's `calibration_cps_per_mbq`.

    Example:
        >>> scan = emitomo.read_planar_scan("source.npy", isotope="Tc-99m", view_seconds=60)
        >>> round(emitomo.measure_sensitivity(scan, activity_mbq=10, measured_at="30min"))
        95
    """
    require_kind(scan, SpectScan, "scan")
    if scan.isotope is None or scan.view_seconds is None:
        raise InputError("a calibration needs `isotope` and `view_seconds`")
    if misfit := window_misfit(scan.isotope, scan.window_kev):
        raise InputError(f"{misfit}; check `isotope` and `energy_window`")
    settings = settings_of(scan)
    exam = exam_of({"acquisition": settings})
    elapsed = -seconds_from_zero(measured_at, exam.time_zero, "`measured_at`")
    mbq = _decayed(positive_number(activity_mbq, "`activity_mbq`"), elapsed, scan.isotope)
    room = non_negative_number(background_cps, "`background_cps`") * scan.view_seconds
    corrections = corrections_in(settings)
    if volume_ml is not None and scan.mu is None:
        raise InputError(
            "a phantom (`volume_ml`) needs its attenuation, by `attenuation_from_ct` or "
            "`attenuation_map`"
        )
    tomographic = len(scan.counts) >= _LEAST_VIEWS
    if is_reconstructed(scan):
        if not tomographic:
            raise InputError(f"a phantom needs a tomographic scan, and not {len(room)} view(s)")
        value, found = _by_reconstruction(scan, mbq, volume_ml, room, options)
    else:
        if options:
            names = ", ".join(f"`{name}`" for name in options)
            warn(f"{names} has no effect on a source in air, which is not reconstructed")
        value, found = _by_counts(scan, mbq, room, "tomographic" if tomographic else "planar")
    if scan.mu is None:  # the other terms move no counts of a source in air
        corrections = {"scatter": corrections["scatter"]}
    cps = float(scan.counts.sum(dtype=float) / scan.view_seconds.sum())
    if cps > _MOST_CPS:
        warn(f"a head counted {cps:.0f} cps, so dead time may have made the calibration too low")
    measurement = found | {
        "scanned": settings.get("time_zero"),
        "mbq_at_scan": mbq,
        "cps": cps,
        "counting_error_percent": 100 / math.sqrt(scan.counts.sum(dtype=float)),
    }
    record = {
        "isotope": scan.isotope.name,
        "window_kev": [list(each) for each in scan.window_kev or ()],
        "collimator": collimator_facts(scan.geometry),
        "equipment": settings.get("equipment"),
        "corrections": corrections,
        "measurement": {key: each for key, each in measurement.items() if each is not None},
    }
    return Sensitivity(value, {key: each for key, each in record.items() if each})


def is_reconstructed(scan: SpectScan) -> bool:
    """Through a pinhole, the count rate depends on where the source is."""
    through_pinholes = Exposures.of(scan.geometry).through_pinholes
    return scan.mu is not None or (through_pinholes and len(scan.counts) >= _LEAST_VIEWS)


def _decayed(mbq: float, elapsed_s: float, isotope: Isotope) -> float:
    if abs(half_lives := elapsed_s / isotope.half_life_s) > _MOST_HALF_LIVES:
        raise InputError(
            f"`measured_at` is {abs(half_lives):.3g} half-lives of {isotope.name} from the scan; "
            "check its date"
        )
    return mbq * 0.5**half_lives


def _by_counts(
    scan: SpectScan, mbq: float, room: Doubles, kind: str
) -> tuple[float, dict[str, Any]]:
    """The rate over the whole detector. Through parallel holes it is the same from anywhere."""
    assert scan.isotope
    assert scan.view_seconds is not None
    assert scan.start_seconds is not None
    heads, net = view_heads(scan.geometry), scan.counts.astype(float)
    if scan.background is not None:
        net -= scan.background
    if scan.uniformity is not None:
        gains = scan.uniformity[heads % len(scan.uniformity)]
        net = np.divide(net, gains, out=np.zeros_like(net), where=gains > 0)
    totals, seconds = net.sum(axis=(1, 2)) - room, scan.view_seconds
    if not scan.decay_corrected:
        seconds = decays_per_becquerel(scan.isotope, scan.start_seconds, seconds)
    if not totals.sum() > 0:
        raise InputError("the scan has no counts above its background")
    rates = totals / seconds
    seen = rates > 0.2 * np.quantile(rates, 0.75, method="higher")
    if not seen.all():
        warn(f"leaving out {np.count_nonzero(~seen)} view(s) that hardly see the source")
    _review_views(scan, net[seen], rates[seen], totals[seen], kind)
    by_head = [
        float(totals[own].sum() / seconds[own].sum() / mbq)
        for head in np.unique(heads[seen])
        for own in [seen & (heads == head)]
    ]
    found = {"method": f"counts of a source in air, {kind}", "cps_per_mbq_by_head": by_head}
    return float(totals[seen].sum() / seconds[seen].sum() / mbq), found


def _review_views(
    scan: SpectScan, net: Doubles, rates: Doubles, totals: Doubles, kind: str
) -> None:
    spread = np.ptp(rates) / rates.mean()
    if spread > _MOST_SPREAD + 7 / math.sqrt(totals.mean()):
        warn(
            f"the views' count rates differ by {spread:.0%}: the couch or a phantom may attenuate "
            "the source, or it may leave the field of view"
        )
    smooth = ndimage.gaussian_filter(net, (0, 1, 1))
    bright = smooth > 0.5 * smooth.max(axis=(1, 2), keepdims=True)
    area_mm2 = np.median(bright.sum(axis=(1, 2))) * np.prod(scan.geometry.detectors[0].pixel_mm)
    if (width := 2 * math.sqrt(area_mm2 / math.pi)) > _WIDEST_MM[kind]:
        warn(
            f"the source is about {width:.0f} mm wide, and is taken to be in air; a phantom needs "
            "its attenuation (`attenuation_from_ct`), or the calibration is far too low"
        )
    if bright[:, [0, -1]].any() or bright[:, :, [0, -1]].any():
        warn("the source reaches the detector's edge, so the calibration may be too low")


def _by_reconstruction(
    scan: SpectScan, mbq: float, volume_ml: float | None, room: Doubles, options: dict[str, Any]
) -> tuple[float, dict[str, Any]]:
    """With 1 cps/MBq, the image is too high by just the factor that is sought."""
    terms: dict[str, Any] = {"calibration_cps_per_mbq": 1.0}
    if room.any():
        flat = np.broadcast_to(room[:, None, None] / scan.counts[0].size, scan.counts.shape)
        terms["background"] = flat if scan.background is None else flat + scan.background
    options.setdefault("iterations", _ITERATIONS)
    image = osem(scan.replace(**terms), **options)
    if not image.data.any():
        raise InputError("the reconstruction of the source is empty")
    found = {key: image.record["parameters"][key] for key in ("iterations", "subsets")}
    if volume_ml is not None:
        volume_ml = positive_number(volume_ml, "`volume_ml`")
        value = _central_mean(image, volume_ml) * volume_ml / 1e6 / mbq
        return value, {
            "method": "concentration in a reconstruction",
            "volume_ml": volume_ml,
        } | found
    live = efficiencies_of(scan)[0].any(axis=(0, 2))  # a camera's border may be blank
    lit = scan.counts.sum(axis=(0, 2), dtype=float)[live]
    if max(lit[0], lit[-1]) > _MOST_AT_THE_END * lit.max():
        warn(
            "the source reaches the end of the field of view, so its total is too low; give a "
            "uniform phantom's `volume_ml`"
        )
    value = float(image.data.sum(dtype=float)) * image.grid.voxel_ml / 1e6 / mbq
    return value, {"method": "total of a reconstruction"} | found


def _central_mean(image: Image, volume_ml: float) -> float:
    """Well within the phantom, where neither the blur nor its overshoot reaches."""
    smooth = ndimage.gaussian_filter(image.data, 1.5)
    typical = np.median(smooth[smooth > 0.25 * np.quantile(smooth[smooth > 0], 0.999)])
    body = ndimage.binary_fill_holes(smooth > 0.5 * typical)
    seen_ml = body.sum() * image.grid.voxel_ml
    is_cut = any(body.take([0, -1], axis).any() for axis in range(3))
    if seen_ml > 1.25 * volume_ml or (seen_ml < 0.75 * volume_ml and not is_cut):
        warn(f"the phantom's image fills about {seen_ml:.0f} mL, and `volume_ml` is {volume_ml:g}")
    depth = ndimage.distance_transform_edt(np.pad(body, 1), image.grid.voxel_mm)[1:-1, 1:-1, 1:-1]
    return float(image.data[depth >= _CORE * depth.max()].mean(dtype=float))
