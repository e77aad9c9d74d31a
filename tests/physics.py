"""Cameras from first principles, with no voxels and none of emitomo's code."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import roots_chebyu, roots_hermitenorm


def heads(geometry):
    """For each view: the position, the axes x, y and z as rows, the collimator and the detector."""
    poses = [
        (position, np.array([across, np.cross(along, across), along]))
        for orbit in geometry.orbits
        for position, across, along in zip(
            orbit.positions_mm, orbit.column_directions, orbit.row_directions, strict=True
        )
    ]
    parts = zip(poses, geometry.collimators, geometry.detectors, strict=True)
    return [(*pose, collimator, detector) for pose, collimator, detector in parts]


def photon_views(geometry, sources, photons, seed=0):
    """Monte Carlo: the chance of a count in each pixel, for one photon from each source."""
    random, views = np.random.default_rng(seed), np.zeros(geometry.shape)
    for view, (position, frame, collimator, detector) in zip(views, heads(geometry), strict=True):
        starts = np.repeat((np.atleast_2d(sources) - position) @ frame.T, photons, axis=0)
        for hole in collimator.pinholes:
            spot = np.sqrt(random.random(len(starts))) * np.exp(
                2j * np.pi * random.random(len(starts))
            )
            across = (
                np.column_stack([spot.real, 0 * spot.real, spot.imag]) * hole.diameter_mm[0] / 2
            )
            rays = hole.offset_mm + across - starts
            lengths = np.linalg.norm(rays, axis=1)
            cosines = rays[:, 1] / lengths
            weights = hole.diameter_mm[0] ** 2 * cosines / (16 * lengths**2) / photons
            plane = np.full(len(rays), collimator.focal_length_mm)
            if thickness := detector.crystal_thickness_mm:
                depth = random.exponential(cosines / detector.crystal_attenuation_per_mm)
                plane, weights = plane - thickness / 2 + depth, weights * (depth < thickness)
            landings = (starts + rays * ((plane - starts[:, 1]) / rays[:, 1])[:, None])[:, ::2]
            landings += random.normal(0, detector.intrinsic_fwhm_mm / 2.3548, landings.shape)
            half = np.multiply(detector.shape, detector.pixel_mm[::-1]) / 2
            z, x = (landings - detector.offset_mm).T[::-1]
            view += np.histogram2d(z, x, detector.shape, np.outer(half, [-1, 1]), weights=weights)[
                0
            ]
    return views


def chord(starts, directions, centre, radius, axes=(1, 1, 1)):
    """How far along unit rays they enter and leave a sphere, or with axes=(1, 1, 0) a cylinder."""
    offsets, directions = (starts - centre) * axes, directions * axes
    a, b = (directions**2).sum(axis=-1), (offsets * directions).sum(axis=-1)
    half = np.sqrt(np.maximum(b * b - a * ((offsets**2).sum(axis=-1) - radius**2), 0))
    return (-b - half) / a, (-b + half) / a


def cylinder_views(geometry, centre, radius, mu_per_mm):
    """The counts from an endless cylinder that emits one photon per mL, and attenuates.

    Each pixel has 4 x 4 points, and each point has rays through five places across the hole.
    """
    views = []
    for position, frame, collimator, detector in heads(geometry):
        z, x = (
            ((np.arange(4 * count) + 0.5) / 4 - count / 2) * pitch
            for count, pitch in zip(detector.shape, detector.pixel_mm[::-1], strict=True)
        )
        points = np.stack(np.broadcast_arrays(x, 0, z[:, None]), axis=-1)
        trace = _through_pinhole if hasattr(collimator, "pinholes") else _through_parallel_holes
        view = 0
        for starts, rays, gain in trace(points, collimator):
            rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True) @ frame
            enter, leave = chord(position + starts @ frame, rays, centre, radius, (1, 1, 0))
            view += gain * -np.expm1(-mu_per_mm * (leave - enter)) / mu_per_mm / 1000
        view = gaussian_filter1d(view, 1e-9 + detector.intrinsic_fwhm_mm / 2.3548 / (x[1] - x[0]))
        view = view.reshape(len(z) // 4, 4, len(x) // 4, 4).mean(axis=(1, 3))
        views.append(view * np.prod(detector.pixel_mm))
    return np.array(views)


def _through_pinhole(points, collimator):
    diameter = collimator.pinholes[0].diameter_mm[0]
    for place, weight in zip(*roots_chebyu(5), strict=True):  # the chords of a disk
        start = np.array([place * diameter / 2, 0, 0])
        rays = start - points - (0, collimator.focal_length_mm, 0)
        squares = (rays**2).sum(axis=-1)
        yield start, rays, weight * diameter**2 / 2 * rays[..., 1] ** 2 / squares**2 / (4 * np.pi)


def _through_parallel_holes(points, collimator):
    """Anger's efficiency and resolution."""
    diameter, length = collimator.hole_diameter_mm, collimator.hole_length_mm
    efficiency = (0.26 * diameter**2 / length / (diameter + collimator.septa_mm)) ** 2
    for place, weight in zip(*roots_hermitenorm(5), strict=True):
        ray = np.array([place * diameter / 2.3548, -length, 0])
        yield points + ray * (1, 0, 0), ray, efficiency * weight / np.sqrt(2 * np.pi)
