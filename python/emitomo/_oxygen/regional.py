"""Regional values: the model fitted to each region's curve, beside the mean of its voxels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Mask
from emitomo._core.coverage import Coverage
from emitomo._core.image import Image
from emitomo._core.regions import coverages_within, region_statistics

from .blood import DECAY_PER_S
from .scan import Scan
from .solvers import LOOKUP_FLOWS
from .tissue import Responses

PARAMETERS = ("cbf", "oef", "cbv")
_STARTS, _STEPS = np.array([40.0, 0.4, 0.04]), np.array([1e-2, 1e-4, 1e-5])
_BOUNDS = np.array([[0.0, -3, -1], [LOOKUP_FLOWS[-1], 3, 2]])
# A voxel is near a pole if noise moves its value this many times as far as the region's usual one.
_MOST_NOISE = 4


@dataclass(frozen=True)
class Measurement:
    """One scan and its model, which gives the parameters that are `free` from the maps `given`.

    `blood` has the seconds on the scan's clock and the curves to draw. `tables` are for the
    LOOKUP_FLOWS. `used` is 1 for a frame that counts in full.
    """

    name: str
    scan: Scan
    blood: dict[str, Doubles]
    tables: Responses
    used: Doubles
    free: tuple[str, ...]
    given: dict[str, Any]
    haematocrit_ratio: float
    venous_fraction: float

    def curve_of(self, region: Coverage) -> Doubles:
        shares = np.zeros(self.scan.grid.shape, np.float32)
        shares[region.box] = region.shares
        own = np.flatnonzero(flat := self.scan.flat(shares))
        return (
            self.scan.voxels[:, own] @ flat[own].astype(float) * self.scan.scales / flat[own].sum()
        )

    def fit(self, curve: Doubles, values: Doubles, covariance: Doubles) -> bool:
        """Sets the free `values`, and their covariance with all. Whether that has their noise too.

        The errors of the values that were known already are carried along.
        """
        from scipy.interpolate import CubicSpline
        from scipy.optimize import least_squares

        frames, free = self.scan.frames, np.isin(PARAMETERS, self.free)
        tissue = CubicSpline(LOOKUP_FLOWS, np.stack([self.tables.water, self.tables.oxygen], 1))

        def model(own: Doubles) -> Doubles:
            (share, volume), (water, oxygen) = own[1:], tissue(own[0])
            vessels = volume * self.haematocrit_ratio * (1 - self.venous_fraction * share)
            return water + share * oxygen + vessels * self.tables.blood

        def misfits(own: Doubles) -> Doubles:
            return weights * (model(own) - curve)

        def with_free(x: Doubles) -> Doubles:
            values[free] = x
            return misfits(values)

        tolerances = {"xtol": 1e-10, "ftol": 1e-10, "gtol": 1e-12, "x_scale": _STARTS[free]}
        level, values[free] = curve, _STARTS[free]
        for _ in range(2):  # weights from the noisy curve itself would favour its low points
            variances = np.maximum(level, 0.2 * np.abs(curve).max())
            weights = np.sqrt(
                self.used * frames.seconds * np.exp(-DECAY_PER_S * frames.middles) / variances
            )
            weights /= np.linalg.norm(weights * curve)
            found = least_squares(with_free, values[free], bounds=_BOUNDS[:, free], **tolerances)
            level = model(values)
        left = with_free(found.x)
        slopes = (
            np.column_stack([misfits(values + step) - left for step in np.diag(_STEPS)]) / _STEPS
        )
        solve, spare = np.linalg.pinv(slopes[:, free]), np.count_nonzero(self.used) - free.sum()
        carried = np.diag(1.0 * ~free)
        carried[free] = -solve @ slopes * ~free
        covariance[:] = carried @ covariance @ carried.T
        if spare > 0:
            covariance[np.ix_(free, free)] += solve @ solve.T * (left @ left) / spare
        if found.active_mask.any():
            values[free] = np.nan
        return bool(spare > 0)


def regional_rows(
    images: Mapping[str, Image],
    measured: Mask,
    leverages: Mapping[str, Floats],
    measurements: Sequence[Measurement],
    oxygen_content: float | None,
    labels: Any,
    names: Mapping[int, str] | None,
) -> list[dict[str, Any]]:
    grid, rows = next(iter(images.values())).grid, {name: list[Any]() for name in images}
    for whole in coverages_within(labels, grid, names):
        region = _only(whole, measured[whole.box])
        fitted = _fitted(region, measurements, oxygen_content) if region.shares.any() else {}
        for name, image in images.items():
            kept = np.isfinite(image.data[region.box])
            if (leverage := leverages.get(name)) is not None and (
                own := kept & (region.shares > 0)
            ).any():
                sizes = np.abs(leverage[region.box])
                kept &= _MOST_NOISE * sizes >= np.median(sizes[own])
            mean, sd, most = region_statistics(image.data, _only(region, kept))
            value, error = fitted.get(name, (np.nan, np.nan))
            row: dict[str, Any] = {"image": name, "region": whole.name}
            row |= {"volume_ml": float(whole.shares.sum(dtype=float)) * grid.voxel_ml}
            row |= {"mean": mean, "sd": sd, "unit": image.unit, "max": most}
            row |= {"from_curve": value, "standard_error": error}
            left_out = 1 - (region.shares * kept).sum(dtype=float) / whole.shares.sum(dtype=float)
            rows[name].append(row | {"share_left_out": float(left_out)})
    return [row for own in rows.values() for row in own]


def _only(region: Coverage, kept: Mask) -> Coverage:
    return Coverage(region.name, region.box, region.shares * kept, region.beyond)


def _fitted(
    region: Coverage, measurements: Sequence[Measurement], content: float | None
) -> dict[str, tuple[float, float]]:
    """Each value, and its standard error. One frame leaves nothing over to tell that by."""
    values, covariance, errors = np.zeros(3), np.zeros((3, 3)), dict[str, bool]()
    for each in measurements:
        for name, given in each.given.items():
            if name not in errors:
                values[PARAMETERS.index(name)] = region_statistics(given, region)[0]
        curve = each.curve_of(region)
        needed = values[np.isin(PARAMETERS, list(errors) + list(each.given))]
        if not (np.isfinite(curve).all() and curve.any() and np.isfinite(needed).all()):
            break
        errors |= dict.fromkeys(each.free, each.fit(curve, values, covariance))
    slopes = {name: np.eye(3)[PARAMETERS.index(name)] for name in errors}
    found = {name: float(values[PARAMETERS.index(name)]) for name in errors}
    if "oef" in errors and content:
        slopes["cmro2"] = content * np.array([values[1], values[0], 0])
        found["cmro2"], errors["cmro2"] = float(content * values[0] * values[1]), errors["oef"]
    return {
        name: (value, float(np.sqrt(slopes[name] @ covariance @ slopes[name])) if known else np.nan)
        for name, value in found.items()
        for known in [errors[name] and np.isfinite(value)]
    }
