"""Simulated SPECT scans."""

from typing import Any

import numpy as np

from emitomo._core.arrays import positive_number
from emitomo._core.errors import GeometryError, InputError
from emitomo._core.grid import Grid
from emitomo._spect.camera import Detector, PinholeCollimator
from emitomo._spect.geometry import SpectGeometry
from emitomo._spect.orbit import Orbit
from emitomo._spect.scan import SpectScan

from ._phantom import Phantom, bounding_box, seeded

# Of the default voxel. It is no simple fraction, so the voxels line up with no reconstruction's.
_FINENESS = 0.618


def two_orbit_geometry() -> SpectGeometry:
    """Make the geometry of a pinhole camera with two orbits, the second tilted by 45 degrees.

    Returns:
        A `SpectGeometry`. Each orbit has 120 views of 128 x 128 pixels, at a radius of 85 mm.

    Example:
        >>> simulate.two_orbit_geometry().shape
        (240, 128, 128)
    """
    return SpectGeometry(
        [Orbit.circular(120, radius_mm=85, tilt_deg=tilt) for tilt in (0, 45)],
        PinholeCollimator(focal_length_mm=135, diameter_mm=1),
        Detector(shape=128, pixel_mm=1.6),
    )


def spect_scan(
    phantom: Phantom,
    geometry: SpectGeometry,
    *,
    total_counts: float | None = None,
    noise: bool = True,
    seed: int = 0,
    rays: int = 7,
    threads: int | None = None,
    **model: Any,
) -> SpectScan:
    """Simulate a SPECT scan of a phantom, by tracing rays through a grid of its own.

    Args:
        phantom: The `Phantom`. Its values are in Bq/mL if you give `view_seconds` and an `isotope`,
            and otherwise in photons per mL and view.
        geometry: The orbits, the collimator and the detector.
        total_counts: The mean number of counts in the whole scan. It overrides the phantom's scale.
        noise: Whether to draw Poisson counts, in place of returning their means.
        seed: The seed of that noise.
        rays: The number of rays to trace for each pixel.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.
        **model: Other arguments of `SpectScan`, such as `view_seconds` and `isotope`.

    Returns:
        A `SpectScan`. If any shapes attenuate, it has their map as its `mu`.

    Example:
        >>> geometry = emitomo.read_geometry("scanner.toml")
        >>> scan = simulate.spect_scan(simulate.asymmetric(30), geometry, total_counts=1e5, rays=1)
        >>> scan.counts.shape
        (16, 48, 48)
    """
    drawing: dict[str, Any] = {"total_counts": total_counts, "noise": noise, "seed": seed}
    return scan_and_scale(phantom, geometry, **drawing, rays=rays, threads=threads, **model)[0]


def scan_and_scale(
    phantom: Phantom,
    geometry: SpectGeometry,
    *,
    total_counts: float | None,
    noise: bool,
    seed: int,
    rays: int = 7,
    threads: int | None,
    **model: Any,
) -> tuple[SpectScan, float]:
    """`spect_scan`, and what turns the phantom's values into those of a reconstruction."""
    random, scale = seeded(seed), 1.0
    scan = SpectScan(np.zeros(geometry.shape), geometry, **model)
    grid = _own_grid(phantom, scan)
    place: dict[str, Any] = {"axes": geometry.axes, "centre_mm": geometry.centre_mm}
    if scan.mu is None and any(shape.mu_per_cm for shape in phantom.shapes):
        scan = scan.replace(mu=phantom.attenuation(grid, **place))
    activity = phantom.image(grid, **place)
    traced = scan.replace(rays=rays).model(grid, support=activity, threads=threads)
    mean = traced.gains() * traced.projector.forward(activity).astype(float)
    if total_counts is not None:
        if not mean.any():
            raise GeometryError("no view sees the phantom")
        scale = positive_number(total_counts, "total_counts") / float(mean.sum())
        mean *= scale
    if scan.background is not None:
        mean += scan.background
    if noise and mean.max() > 1e18:
        raise InputError("there are too many counts to draw noise for")
    return scan.replace(counts=random.poisson(mean) if noise else mean), scale


def _own_grid(phantom: Phantom, scan: SpectScan) -> Grid:
    low, high = bounding_box(phantom)
    voxel = min(_FINENESS * min(scan.default_grid().voxel_mm), (high - low).min() / 8)
    # Odd sides keep the strides of rays off the powers of two, where they would fight for cache.
    shape = (np.ceil((high - low) / voxel).astype(int) + 2) | 1
    centre = scan.geometry.centre_mm + (low + high) / 2
    return Grid.centred(shape.tolist(), voxel, axes=scan.geometry.axes, centre_mm=centre)
