"""Fitting a pinhole camera's geometry to a scan of point sources."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.optimize import least_squares, linear_sum_assignment
from scipy.spatial.distance import pdist

from emitomo._core.arrays import Doubles, Indices, positive_numbers
from emitomo._core.assignment import immutable
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.saving import writer_of
from emitomo._recon.em import mlem

from .camera import PinholeCollimator, pixel_steps_mm
from .exposures import Exposures
from .geometry import SpectGeometry, about_centre, orbit_heads, orbit_views
from .orbit import Orbit, recipe_of
from .scan import SpectScan
from .spots import find_spots

# The table, its number counted from 1, the key, and the index within it, if it has several values.
_Name = tuple[str, int, str, int | None]

_OF_EACH_ORBIT = ("radius_mm", "lateral_offset_mm", "head_tilt_deg", "head_twist_deg")
_DISTANCE_ERROR_MM = 0.001  # the given distances are taken as exact
_CENTROID_ERROR_PIXELS = 0.005  # however many counts there are


@immutable
@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The pinhole geometry that `calibrate` has fitted, and how well it is known.

    Attributes:
        geometry: The fitted `SpectGeometry`.
        values: The fitted values, under the keys of a geometry file, such as 'orbit 2 radius_mm'.
            Each key names its unit.
        uncertainties: One standard deviation of each value, if the distances between the sources
            are exact.
        sources_mm: The fitted position (x, y, z) of each source, in mm.
        residuals_mm: A row for each spot, with its view, and its measured minus its fitted position
            along the detector's x and z, in mm.

    Example:
        >>> scan = emitomo.read_spect("points.hs", geometry="scanner.toml")
        >>> calibration = emitomo.calibrate(scan, distances_mm=[27.46, 28.72, 26.44])
        >>> calibration.residual_rms_mm < 0.1
        True
        >>> calibration.save("calibrated.toml")
    """

    geometry: SpectGeometry
    values: dict[str, float]
    uncertainties: dict[str, float]
    sources_mm: Doubles
    residuals_mm: Doubles

    @property
    def residual_rms_mm(self) -> float:
        """The root mean square distance between the measured and the fitted spots, in mm."""
        return float(np.sqrt((self.residuals_mm[:, 1:] ** 2).sum(axis=1).mean()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a geometry file, with the uncertainties and residuals under [calibration]."""
        writer_of("Calibration")(self, path)


def calibrate(scan: SpectScan, distances_mm: ArrayLike) -> Calibration:
    """Fit the geometry of a pinhole camera to a scan of three or more point sources.

    Args:
        scan: The scan of the sources. The fit starts from its geometry.
        distances_mm: The distance between every two sources in mm, in any order. They set the
            scale.

    Returns:
        A `Calibration`, with the fitted geometry and its uncertainties.

    Example:
        >>> scan = emitomo.read_spect("points.hs", geometry="scanner.toml")
        >>> calibration = emitomo.calibrate(scan, distances_mm=[27.46, 28.72, 26.44])
        >>> scan = scan.replace(geometry=calibration.geometry)
    """
    distances = np.sort(positive_numbers(distances_mm, "distances_mm", np.size(distances_mm)))
    count = round((1 + math.sqrt(1 + 8 * len(distances))) / 2)
    if count < 3 or math.comb(count, 2) != len(distances):
        raise InputError(
            "give the distance between every two sources: 3 for three sources, 6 for four, "
            f"10 for five; not {len(distances)}"
        )
    fit = _Fit(scan, distances, _first_sources(scan, count, float(distances[0])))
    # A wide net and a forgiving loss pull in a rough geometry. The last rounds are exact.
    for reach, loss in ((1, "soft_l1"), (0.5, "soft_l1"), (0.2, "cauchy"), (0.1, "linear")):
        fit.refine(reach * float(distances[0]), loss)
    return fit.result()


def _first_sources(scan: SpectScan, count: int, least_distance_mm: float) -> Doubles:
    """The hottest places, well apart, in a coarse image from the first orbit."""
    first = scan.orbit(0).replace(blur=False, rays=None, mu=None)
    if not Exposures.of(first.geometry).through_pinholes:
        raise GeometryError("calibration is for pinholes, and this camera has parallel holes")
    field = first.default_grid()
    sides = np.multiply(field.shape, field.voxel_mm)
    voxel = max(sides.max() / 64, *field.voxel_mm)
    shape = np.ceil(sides / voxel).astype(int).tolist()
    grid = Grid.centred(shape, voxel, axes=field.axes, centre_mm=field.centre_mm)
    # Wide spots still meet where the geometry is a few mm off.
    wide = first.replace(counts=ndimage.gaussian_filter(first.counts, (0, 3, 3)))
    heat = ndimage.gaussian_filter(mlem(wide, iterations=4, grid=grid).data, 1).ravel()
    coordinates = about_centre(first.geometry, grid).coordinates()
    places, sources = np.stack(np.broadcast_arrays(*coordinates), axis=-1).reshape(-1, 3), []
    for _ in range(count):
        sources.append(places[heat.argmax()])
        heat[np.linalg.norm(places - sources[-1], axis=1) < 0.7 * least_distance_mm] = -1
    return np.array(sources)


class _Fit:
    """The unknowns are changes to the nominal geometry, and then the sources' positions."""

    def __init__(self, scan: SpectScan, distances: Doubles, sources: Doubles) -> None:
        self.nominal, self.distances = scan.geometry, distances
        if any(recipe_of(orbit) is None for orbit in self.nominal.orbits):
            raise GeometryError(
                "calibration starts from circular or helical orbits, not free poses"
            )
        self.heads = orbit_heads(self.nominal)
        self.names: list[_Name] = []
        for head in range(1, max(self.nominal.heads) + 2):
            self.names += [("head", head, "focal_length_mm", None)]
            self.names += [("head", head, "offset_mm", axis) for axis in range(2)]
        for orbit in range(1, len(self.nominal.orbits) + 1):
            self.names += [("orbit", orbit, key, None) for key in _OF_EACH_ORBIT]
            if orbit > 1:  # the first orbit defines the axes
                for key in ("rotation_deg", "translation_mm"):
                    self.names += [("orbit", orbit, key, axis) for axis in range(3)]
        self.unknowns = np.append(np.zeros(len(self.names)), sources)

        exposures = Exposures.of(self.nominal)
        nearest = 0.7 * np.abs(exposures.centre_distances_mm).min(keepdims=True)
        self.sigma_pixels = max(
            float(np.hypot(each.aperture_sigma_mm(nearest).max(), each.intrinsic_sigma_mm))
            / min(each.detector.pixel_mm)
            for each in exposures.optics
        )
        self.spots = [find_spots(view, max(self.sigma_pixels, 0.7)) for view in scan.counts]

    def settings(self, unknowns: Doubles) -> dict[tuple[str, int], dict[str, Any]]:
        """The arguments for each head and each orbit."""
        settings = {
            ("orbit", number): dict(recipe_of(orbit) or {})
            for number, orbit in enumerate(self.nominal.orbits, 1)
        }
        for head, (collimator, detector) in zip(self.nominal.heads, self.heads, strict=True):
            assert isinstance(collimator, PinholeCollimator)
            own = {"focal_length_mm": collimator.focal_length_mm, "offset_mm": detector.offset_mm}
            settings.setdefault(("head", head + 1), own)
        for (table, number, key, index), change in zip(self.names, unknowns, strict=False):
            value = settings[table, number][key] = np.array(settings[table, number][key], float)
            value[... if index is None else index] += change
        return settings

    def geometry(self, unknowns: Doubles) -> SpectGeometry:
        settings, collimators, detectors = self.settings(unknowns), [], []
        for head, (collimator, detector) in zip(self.nominal.heads, self.heads, strict=True):
            assert isinstance(collimator, PinholeCollimator)
            own = settings["head", head + 1]
            collimators.append(replace(collimator, focal_length_mm=own["focal_length_mm"]))
            detectors.append(replace(detector, offset_mm=own["offset_mm"]))
        orbits = [Orbit.circular(**settings["orbit", n + 1]) for n in range(len(self.heads))]
        return self.nominal.replace(orbits=orbits, collimator=collimators, detector=detectors)

    def sources(self, unknowns: Doubles) -> Doubles:
        return unknowns[len(self.names) :].reshape(-1, 3)

    def predict(self, unknowns: Doubles) -> Doubles:
        """[exposure, source, column or row or w] of each spot's centroid."""
        exposures = Exposures.of(self.geometry(unknowns))
        points = np.insert(self.sources(unknowns), 3, 1, axis=1)
        landings = np.einsum("eab,sb->esa", exposures.matrices()[:, :3], points)
        landings[..., :2] /= np.maximum(landings[..., 2:], 1e-6)
        for kind, optics in enumerate(exposures.optics):
            for axis in range(2):
                pixels = landings[exposures.kinds == kind, :, axis]
                landings[exposures.kinds == kind, :, axis] += optics.detector_blur(axis, pixels)[0]
        return landings

    def match(self, reach_mm: float) -> tuple[Indices, Doubles]:
        """Pairs of a predicted spot, by its flat index, and a measured one within reach of it."""
        exposures, predicted = Exposures.of(self.nominal), self.predict(self.unknowns)
        scales = np.array([each.pixels_per_mm.mean() for each in exposures.optics])[exposures.kinds]
        reach = (reach_mm * scales[:, None] / np.maximum(predicted[..., 2], 1e-6)).ravel()
        views, flat = np.repeat(exposures.views, predicted.shape[1]), predicted.reshape(-1, 3)
        indices, measured = [], []
        for view, spots in enumerate(self.spots):
            own = np.flatnonzero(views == view)
            # Two spots that run together show as one, between them.
            apart = np.linalg.norm(flat[own, None, :2] - flat[own, :2], axis=2)
            own = own[(apart < 6 * self.sigma_pixels + 2).sum(axis=1) == 1]
            misses = np.linalg.norm(flat[own, None, :2] - spots[:, :2], axis=2) / reach[own, None]
            ours, theirs = linear_sum_assignment(np.minimum(misses, 1))
            near = misses[ours, theirs] < 1
            indices.append(own[ours[near]])
            measured.append(spots[theirs[near]])
        for number, own_views in enumerate(orbit_views(self.nominal), 1):
            if (found := sum(map(len, indices[own_views]))) < 12:
                raise GeometryError(
                    f"only {found} spots of orbit {number} match the sources; check the distances, "
                    "the direction of rotation and the geometry to start from"
                )
        return np.concatenate(indices), np.concatenate(measured)

    def refine(self, reach_mm: float, loss: str) -> None:
        self.indices, self.measured = self.match(reach_mm)
        counts = self.measured[:, 2:]
        errors = np.sqrt((self.sigma_pixels**2 + 1 / 12) / counts + _CENTROID_ERROR_PIXELS**2)

        def residuals(unknowns: Doubles) -> Doubles:
            return np.append(self.misses(unknowns) / errors, self.scale_miss(unknowns))

        spread = max(1.0, float(np.median(np.abs(self.misses(self.unknowns) / errors))))
        try:
            self.solution = least_squares(
                residuals, self.unknowns, loss=loss, f_scale=spread, x_scale="jac", max_nfev=40
            )
        except InputError:
            raise GeometryError("the fit ran away; check the distances and the geometry") from None
        self.unknowns = self.solution.x

    def misses(self, unknowns: Doubles) -> Doubles:
        return self.measured[:, :2] - self.predict(unknowns).reshape(-1, 3)[self.indices, :2]

    def scale_miss(self, unknowns: Doubles) -> Doubles:
        return (np.sort(pdist(self.sources(unknowns))) - self.distances) / _DISTANCE_ERROR_MM

    def result(self) -> Calibration:
        jacobian, geometry = self.solution.jac, self.geometry(self.unknowns)
        misfit = 2 * self.solution.cost / (jacobian.shape[0] - jacobian.shape[1])
        _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
        deviations = np.sqrt(
            misfit * ((directions.T / np.maximum(singular, 1e-12)) ** 2).sum(axis=1)
        )
        settings, values, uncertainties = self.settings(self.unknowns), {}, {}
        for (table, number, key, index), deviation in zip(self.names, deviations, strict=False):
            value, label = settings[table, number][key], f"{table} {number} {key}"
            if index is not None:
                value, label = (
                    value[index],
                    f"{label} {('xz' if table == 'head' else 'xyz')[index]}",
                )
            values[label], uncertainties[label] = float(np.mean(value)), float(deviation)

        views = Exposures.of(geometry).views[self.indices // len(self.sources(self.unknowns))]
        pitches = np.array([pixel_steps_mm(geometry.detectors[view]) for view in views])
        misses = self.misses(self.unknowns)
        if (rms := float(np.sqrt(np.mean(misses**2)))) > 0.3:
            warn(f"the spots miss the fit by {rms:.2f} pixels RMS; check distances and angles")
        if (worst := max(uncertainties.values())) > 1:
            label = next(name for name, value in uncertainties.items() if value == worst)
            warn(f"{label} is known only to {worst:.2g}; put the sources further apart")
        return Calibration(
            geometry=geometry,
            values=values,
            uncertainties=uncertainties,
            sources_mm=self.sources(self.unknowns),
            residuals_mm=np.column_stack([views, misses * pitches]),
        )
