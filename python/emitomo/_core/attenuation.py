"""Attenuation maps."""

import numpy as np

from .arrays import positive_number
from .errors import InputError, warn
from .image import Image

_MM_PER_UNIT = {"1/cm": 10.0, "1/mm": 1.0}
# Tissue has from 0.09 /cm at 600 keV to 0.45 /cm at 27 keV, and lung a third of that.
_PLAUSIBLE_PER_MM = (0.0035, 0.07)

# Linear attenuation in 1/cm, from the coefficients of Hubbell and Seltzer (NIST).
_KEV = (20, 30, 40, 50, 60, 80, 100, 150, 200, 300, 400, 500, 600)
_WATER = (0.81, 0.376, 0.268, 0.227, 0.206, 0.184, 0.171, 0.1505, 0.137, 0.119, 0.106, 0.097, 0.09)
_BONE = (7.68, 2.556, 1.278, 0.814, 0.604, 0.428, 0.356, 0.284, 0.251, 0.214, 0.190, 0.173, 0.160)
_AIR_HU = -950
# Blur and noise alone leave less of the activity than this outside the body.
_MOST_OUTSIDE = 0.35


def attenuation_map(image: Image, *, unit: str | None = None) -> Image:
    """Take an image as an attenuation map in `unit`, '1/cm' or '1/mm', and give it in 1/mm.

    By default the unit is the image's own, if it is one of these, and else 1/cm. Values that are
    implausible for the unit get a warning.
    """
    if unit is None:
        unit = image.unit if image.unit in _MM_PER_UNIT else "1/cm"
    mu = in_per_mm(Image(image.data, image.grid, unit=unit))
    if not mu.data.any():
        warn("the attenuation map is zero everywhere")
        return mu
    matter = mu.data[mu.data > 0]
    typical = float(np.median(matter[matter >= 0.2 * np.percentile(matter, 95)]))
    if not _PLAUSIBLE_PER_MM[0] <= typical <= _PLAUSIBLE_PER_MM[1]:
        warn(
            f"the attenuation map is typically {typical * _MM_PER_UNIT[unit]:.3g} {unit[1:]}, "
            "where water has 0.15 /cm or 0.015 /mm; check its unit (--mu-unit)"
        )
    return mu


def attenuation_from_ct(ct: Image, *, energy_kev: float, ct_energy_kev: float = 70.0) -> Image:
    """A map in 1/mm for photons of this energy, from Hounsfield units.

    Tissue is taken as water with air below 0 HU, and as water with bone above. `ct_energy_kev` is
    the effective energy of the CT's beam.
    """
    if not np.isfinite(ct.data).all():
        raise InputError("the CT holds NaN or infinite values")
    if ct.data.min() > -200:
        warn(f"the CT's lowest value is {ct.data.min():g}, where air has -1000 Hounsfield units")
    water, bone = (_per_mm(table, energy_kev) for table in (_WATER, _BONE))
    ct_water, ct_bone = (_per_mm(table, ct_energy_kev) for table in (_WATER, _BONE))
    above_water = ct_water * (bone - water) / (ct_bone - ct_water)
    mu = water + ct.data / 1000 * np.where(ct.data > 0, np.float32(above_water), np.float32(water))
    return Image(np.where(ct.data > _AIR_HU, mu, 0), ct.grid, unit="1/mm")


def water_per_mm(energy_kev: float) -> float:
    return _per_mm(_WATER, energy_kev)


def _per_mm(table: tuple[float, ...], energy_kev: float) -> float:
    if not _KEV[0] <= positive_number(energy_kev, "the energy") <= _KEV[-1]:
        raise InputError(f"the energy must be from {_KEV[0]} to {_KEV[-1]} keV, not {energy_kev:g}")
    return float(np.exp(np.interp(np.log(energy_kev), np.log(_KEV), np.log(table)))) / 10


def in_per_mm(mu: Image) -> Image:
    """A map that states its unit, in 1/mm, without the small negative values of noise."""
    if not isinstance(mu, Image) or mu.unit not in _MM_PER_UNIT:
        raise InputError("mu must be an Image whose unit is '1/cm' or '1/mm'; see attenuation_map")
    low, high = mu.data.min(), mu.data.max()
    if not np.isfinite(low + high):
        raise InputError("the attenuation map holds NaN or infinite values")
    if low < -100:
        raise InputError(f"the attenuation map goes down to {low:g}; for Hounsfield units use --ct")
    if mu.unit == "1/mm" and low >= 0:
        return mu
    return Image(np.maximum(mu.data, 0) / _MM_PER_UNIT[mu.unit], mu.grid, unit="1/mm")


def warn_if_misplaced(mu: Image | None, image: Image) -> None:
    if mu is None or not mu.data.any():
        return
    # Some thousand voxels are enough to notice a map that is in the wrong place.
    step = max(1, round(image.grid.size ** (1 / 3) / 24))
    activity = np.maximum(image.data[::step, ::step, ::step], 0)
    to_map = np.linalg.solve(mu.grid.affine, image.grid.affine)
    places = np.einsum(
        "ab,bn->na", to_map[:3, :3], step * np.indices(activity.shape).reshape(3, -1)
    )
    indices = np.rint(places + to_map[:3, 3]).astype(int)
    inside = ((indices >= 0) & (indices < mu.grid.shape)).all(axis=1)
    inside[inside] = mu.data[tuple(indices[inside].T)] > 0
    if (outside := activity.ravel()[~inside].sum()) > _MOST_OUTSIDE * activity.sum():
        warn(
            f"{outside / activity.sum():.0%} of the activity lies where the attenuation map is "
            "empty; check the map's position and orientation, or the scanner's (--centre)"
        )
