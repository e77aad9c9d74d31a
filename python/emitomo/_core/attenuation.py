"""Attenuation maps."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, Mask, positive_number
from .errors import InputError, require_kind, warn
from .grid import Grid, corner_indices
from .image import Image
from .machine import require_memory
from .overlap import misplacement
from .units import becquerels_per_ml

_MM_PER_UNIT = {"1/cm": 10.0, "1/mm": 1.0}
# Tissue has from 0.09 /cm at 600 keV to 0.45 /cm at 27 keV, and lung a third of that.
_PLAUSIBLE_PER_MM = (0.0035, 0.07)
_IMPOSSIBLE_PER_MM = 10.0  # no photon would leave such a body

# Linear attenuation in 1/cm, from the coefficients of Hubbell and Seltzer (NIST).
_KEV = (20, 30, 40, 50, 60, 80, 100, 150, 200, 300, 400, 500, 600)
_WATER = (0.81, 0.376, 0.268, 0.227, 0.206, 0.184, 0.171, 0.1505, 0.137, 0.119, 0.106, 0.097, 0.09)
_BONE = (7.68, 2.556, 1.278, 0.814, 0.604, 0.428, 0.356, 0.284, 0.251, 0.214, 0.190, 0.173, 0.160)
AIR_HU = -1000
_AIR_HU = -950
_HIGHEST_HU = 3071  # of the usual 12 bits
# The effective energies with which 1000 HU gets, at 511 keV, the attenuation that GE's scanners
# give it at each tube voltage. Beyond the table, the energy is in proportion to the voltage.
_KVP, _EFFECTIVE_KEV = (80, 100, 120, 140), (62.0, 70.5, 76.5, 82.0)


class _Default(float):
    """A number that can be told from the same one given as an argument."""


_USUAL_CT_KEV = _Default(70)


def attenuation_map(image: Image, *, unit: str | None = None) -> Image:
    """Take an image as an attenuation map, and convert it to 1/mm.

    There is a warning if the values are implausible for the unit.

    Args:
        image: The linear attenuation coefficients.
        unit: Their unit, '1/cm' or '1/mm'. By default it is the image's own if that is one of
            these, and otherwise 1/cm.

    Returns:
        The map in 1/mm, on the same grid.

    Example:
        >>> mu = emitomo.attenuation_map(emitomo.read_image("mu.nii.gz"), unit="1/cm")
        >>> scan = emitomo.read_spect("scan.hs").replace(mu=mu)
    """
    require_kind(image, Image, "image")
    if image.unit == "HU" or becquerels_per_ml(image.unit):
        advice = "; for Hounsfield units use `attenuation_from_ct`" if image.unit == "HU" else ""
        raise InputError(f"the attenuation map has the unit {image.unit}{advice}")
    if unit is None:
        unit = image.unit if image.unit in _MM_PER_UNIT else "1/cm"
    mu = in_per_mm(Image(image.data, image.grid, unit=unit))
    if not mu.data.any():
        warn("the attenuation map is zero everywhere")
        return mu
    typical = _typical(mu)
    if typical > _IMPOSSIBLE_PER_MM:
        raise InputError(
            f"the attenuation map is typically {typical * _MM_PER_UNIT[unit]:.4g}, where water has "
            "0.15 /cm; rescale it, or for Hounsfield units use `attenuation_from_ct`"
        )
    if not _PLAUSIBLE_PER_MM[0] <= typical <= _PLAUSIBLE_PER_MM[1]:
        warn(
            f"the attenuation map is typically {typical * _MM_PER_UNIT[unit]:.3g} {unit[1:]}, "
            "where water has 0.15 /cm or 0.015 /mm; check its unit (`attenuation_map(unit=...)`)"
        )
    return mu


def _typical(mu: Image) -> float:
    """Of a map that is not zero everywhere."""
    matter = mu.data[mu.data > 0]
    matter = matter[:: 1 + len(matter) // 10**5]
    return float(np.median(matter[matter >= 0.2 * np.percentile(matter, 95)]))


def warn_if_for_another_energy(mu: Image, energy_kev: float) -> None:
    """A map for PET given to SPECT, or the reverse. It is in 1/mm."""
    per_cm = 10 * _typical(mu) if mu.data.any() else 0
    if (0.09 < per_cm < 0.103 and energy_kev < 170) or (0.13 < per_cm < 0.2 and energy_kev > 500):
        warn(
            f"the attenuation map is typically {per_cm:.3g} /cm, where water has "
            f"{10 * water_per_mm(float(np.clip(energy_kev, _KEV[0], _KEV[-1]))):.3g} at "
            f"{energy_kev:.0f} keV; it is used as it is, so check which energy it is for"
        )


def attenuation_from_ct(
    ct: Image, *, energy_kev: float, ct_energy_kev: float = _USUAL_CT_KEV
) -> Image:
    """Convert a CT image to an attenuation map for photons of one energy.

    Tissue is taken to be a mixture of water and air below 0 HU, and of water and bone above.

    Args:
        ct: The CT image, in Hounsfield units (HU).
        energy_kev: The energy of the photons in keV, such as 140 for Tc-99m or 511 for PET.
        ct_energy_kev: The effective energy of the CT's beam, in keV. If you do not give it and the
            CT's record has the tube's voltage as 'kvp', it is worked out from that.

    Returns:
        The map in 1/mm, on the CT's grid.

    Example:
        >>> mu = emitomo.attenuation_from_ct(emitomo.read_image("ct.nii.gz"), energy_kev=140)
        >>> mu.unit, round(float(mu.data.max()), 3)
        ('1/mm', 0.015)
    """
    require_kind(ct, Image, "ct")
    if ct_energy_kev is _USUAL_CT_KEV and (kvp := ct.record.get("kvp")):
        ct_energy_kev = _effective_kev(positive_number(kvp, "the CT's kVp"))
    if not np.isfinite(ct.data).all():
        raise InputError("the CT holds NaN or infinite values")
    if ct.unit in _MM_PER_UNIT or (ct.data.min() > -1 and 0 < ct.data.max() < 5):
        raise InputError(
            f"the CT runs from {ct.data.min():.3g} to {ct.data.max():.3g}, which are not "
            "Hounsfield units; for an attenuation map use `attenuation_map`"
        )
    if becquerels_per_ml(ct.unit):
        raise InputError(f"the CT has the unit {ct.unit}, and not Hounsfield units")
    if ct.data.min() > -200:
        warn(f"the CT's lowest value is {ct.data.min():g}, where air has -1000 Hounsfield units")
    water, bone = (_per_mm(table, energy_kev) for table in (_WATER, _BONE))
    ct_water, ct_bone = (_per_mm(table, ct_energy_kev) for table in (_WATER, _BONE))
    above_water = ct_water * (bone - water) / (ct_bone - ct_water)
    mu = water + ct.data / 1000 * np.where(ct.data > 0, np.float32(above_water), np.float32(water))
    return Image(np.where((ct.data > _AIR_HU) & ~_padding(ct), mu, 0), ct.grid, unit="1/mm")


def as_air_outside(ct: Image) -> Floats:
    """Hounsfield units that can be averaged: any padding has the value of air."""
    data = np.maximum(ct.data, np.float32(AIR_HU))
    if (padding := _padding(ct)).any():
        data[padding] = AIR_HU
    return data


def _effective_kev(kvp: float) -> float:
    nearest = float(np.clip(kvp, _KVP[0], _KVP[-1]))
    return max(float(np.interp(kvp, _KVP, _EFFECTIVE_KEV)) * kvp / nearest, _KEV[0])


def _padding(ct: Image) -> Mask:
    """What lies outside the CT's field of view, if that is not marked by a value below air's."""
    nothing = np.zeros((), bool)
    values, corners = np.unique(ct.data[np.ix_(*[[0, -1]] * 3)], return_counts=True)
    value = values[corners.argmax()]
    if corners.max() < 8 or sorted(ct.grid.shape)[1] < 8 or ct.data.min() > _AIR_HU:
        return nothing
    if value > _HIGHEST_HU:
        warn(f"the CT is padded with {value:g}, which is taken as air")
        return np.asarray(ct.data == value)
    if value > -200:
        warn(
            f"every corner of the CT has {value:g} HU, which counts as tissue; if that is "
            "padding, set it to -1000"
        )
    return nothing


def summed(maps: Sequence[Image]) -> Image:
    """Maps in 1/mm, such as a body's and a couch's, added up on a grid that holds them all."""
    if len(maps) == 1:
        return maps[0]
    # The body's map is the one not to interpolate, in whichever order they come.
    main, *others = sorted(maps, key=lambda mu: -mu.data.sum(dtype=float) * mu.grid.voxel_ml)
    others = [_no_finer_than(main.grid, mu) for mu in others]
    to_index = np.linalg.inv(main.grid.affine)
    boxes = [corner_indices(mu.grid) @ (to_index @ mu.grid.affine).T for mu in (main, *others)]
    corners = np.vstack(boxes)[:, :3]
    low = np.floor(corners.min(axis=0) + 0.501).astype(int)
    high = np.ceil(corners.max(axis=0) + 0.499).astype(int)
    grid = _from_index(main.grid, low, (high - low).tolist())
    require_memory(16 * grid.size, "the sum of the attenuation maps")
    total = np.pad(main.data, np.column_stack([-low, high - main.grid.shape]))
    for mu in others:
        total += mu.resampled(grid).data
    return Image(total, grid, unit="1/mm")


def _no_finer_than(grid: Grid, mu: Image) -> Image:
    """Unsmoothed, a couch's thin shell could fall between coarser voxels."""
    from scipy.ndimage import gaussian_filter

    mu = mu.reoriented(grid.axes)
    sigmas = 0.5 * np.sqrt(np.maximum(np.divide(grid.voxel_mm, mu.grid.voxel_mm) ** 2 - 1.001, 0))
    margins = np.ceil(3 * sigmas).astype(int)
    data = gaussian_filter(np.pad(mu.data, np.column_stack([margins, margins])), sigmas)
    return Image(data, _from_index(mu.grid, -margins, data.shape))


def _from_index(grid: Grid, first: ArrayLike, shape: Sequence[int]) -> Grid:
    shift = np.eye(4)
    shift[:3, 3] = first
    return Grid(shape, grid.affine @ shift)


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
        raise InputError(
            f"the attenuation map goes down to {low:g}; for Hounsfield units use "
            "`attenuation_from_ct`"
        )
    if mu.unit == "1/mm" and low >= 0:
        return mu
    return Image(np.maximum(mu.data, 0) / _MM_PER_UNIT[mu.unit], mu.grid, unit="1/mm")


def warn_if_misplaced(mu: Image | None, image: Image) -> None:
    if mu is not None and mu.data.any() and (fault := misplacement(mu, image, _typical(mu))):
        warn(fault)
