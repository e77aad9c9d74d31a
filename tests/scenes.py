"""Small scanners and images that several tests use."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import center_of_mass
from scipy.spatial.transform import Rotation

from emitomo import (
    Detector,
    Grid,
    Image,
    Orbit,
    ParallelHoleCollimator,
    Pinhole,
    PinholeCollimator,
    SpectGeometry,
    simulate,
)

GRID = Grid.centred((26, 28, 24), (1.3, 1.2, 1.4))
PHANTOM = simulate.asymmetric(30)


def small_geometry(views=24, tilts=(0, 45), **circle):
    return SpectGeometry(
        [Orbit.circular(views, radius_mm=50, tilt_deg=tilt, **circle) for tilt in tilts],
        PinholeCollimator(focal_length_mm=70, diameter_mm=1),
        Detector(shape=(40, 44), pixel_mm=(2.0, 2.2)),
    )


def parallel_geometry(views=36, **circle):
    return SpectGeometry(
        Orbit.circular(views, **{"radius_mm": 40} | circle),
        ParallelHoleCollimator(hole_diameter_mm=1.2, hole_length_mm=30, septa_mm=0.2),
        Detector(shape=(28, 34), pixel_mm=(1.3, 1.4), intrinsic_fwhm_mm=1),
    )


def random_scene(seed):
    """Any sizes and poses: upright, upside down and free, with near and off-centre pinholes."""
    random = np.random.default_rng(seed)
    shape = random.integers(1, [11, 11, random.choice([6, 40, 300])])
    voxel = random.uniform(0.5, 2, 3) * [1, 1, min(1, 15 / shape[2])]
    axes = random.choice(["LPI", "RAS", "LPS", "SAL"])
    grid = Grid.centred(shape, voxel, axes=axes, centre_mm=random.normal(0, 1, 3))
    radius = np.linalg.norm(shape * voxel) / 2 + 4 + random.choice([2, 10, 60])

    upright = Orbit.circular(
        2, radius_mm=radius, start_deg=random.choice([0, random.uniform(0, 360)])
    )
    turns = Rotation.from_quat(random.normal(size=(2, 4))).as_matrix()
    free = Orbit(radius * turns[:, :, 1], turns[:, :, 0], turns[:, :, 2])
    askew = Rotation.from_rotvec(random.normal(0, 0.4, 3)).as_matrix()
    grazing = Orbit(
        upright.positions_mm,
        *(d @ askew for d in (upright.column_directions, upright.row_directions)),
    )
    pinholes = [
        Pinhole(
            diameter_mm=random.uniform(0.5, 2, 2),
            shape=random.choice(["round", "rect"]),
            offset_mm=random.uniform(-1, 1, 3),
            tilt_deg=random.uniform(-10, 10, 2),
            acceptance_deg=[None, 25.0, (15, 30)][random.integers(3)],
        )
        for _ in range(random.integers(1, 3))
    ]
    collimator = PinholeCollimator(
        focal_length_mm=radius * random.uniform(0.3, 2.5) + 2, pinholes=pinholes
    )
    detector = Detector(
        shape=random.integers(1, 45, 2),
        pixel_mm=random.uniform(0.8, 3, 2),
        offset_mm=random.normal(0, 1, 2),
    )
    orbits = [upright, upright.moved(rotation_deg=[180, 0, 0]), free, grazing]
    return SpectGeometry(orbits, collimator, detector), grid, random


def random_model(seed):
    """A random scene with any collimator, and a projector's options for blur, body and rays."""
    geometry, grid, random = random_scene(seed)
    detector = replace(
        geometry.detectors[0],
        flip_columns=random.random() < 0.5,
        flip_rows=random.random() < 0.5,
        intrinsic_fwhm_mm=random.choice([0, 1, 5]),
        crystal_thickness_mm=random.choice([0, 4]),
        crystal_attenuation_per_mm=0.3,
        depth_of_interaction=seed % 3 > 0,
    )
    geometry = geometry.replace(detector=detector)
    if random.random() < 0.4:
        holes = ParallelHoleCollimator(blur_slope=random.uniform(0, 0.1), blur_intercept_mm=0.3)
        if random.random() < 0.5:  # voxels as high as the pixels take a path of their own
            detector = replace(detector, pixel_mm=(detector.pixel_mm[0], grid.voxel_mm[2]))
        geometry = geometry.replace(collimator=holes, detector=detector)
        if random.random() < 0.5:  # and so do upright views alone
            geometry = geometry.replace(orbits=geometry.orbits[:2] * 2)
    body = Grid.centred(random.integers(1, 9, 3), random.uniform(1, 4, 3), axes="RAS")
    options = {
        "blur": random.random() < 0.7,
        "mu": Image(random.random(body.shape), body, unit="1/cm")
        if random.random() < 0.6
        else None,
        "rays": [None, None, 1, 3][random.integers(4)],
        "support": random.random(grid.shape) < random.choice([0.6, 1]),
    }
    options["support"].flat[0] = True
    return geometry, grid, options, random


def random_orbits(seed):
    """A random model whose orbits each have one axis, for sheets: any tilt, path and size."""
    geometry, grid, options, random = random_model(seed)
    radius = np.linalg.norm(geometry.orbits[0].positions_mm[0]) + 8
    orbits = []
    for tilt in random.choice([0, 0, 45, 90, 180, random.uniform(-180, 180)], 2):
        orbit = Orbit.circular(3, radius_mm=radius, start_deg=random.choice([0, 77]), tilt_deg=tilt)
        places = orbit.positions_mm + random.choice([0, 2]) * random.normal(size=(3, 3))
        orbits.append(Orbit(places, orbit.column_directions, orbit.row_directions))
    if random.random() < 0.4:  # whole vectors are projected where they lie
        shape = (*random.integers(1, 40, 2), 16)
        grid = Grid.centred(shape, np.multiply(grid.voxel_mm, grid.shape) / shape)
        options["support"] = np.ones(shape, bool) & (random.random((*shape[:2], 1)) < 0.8)
        options["support"][0, 0] = True
    return geometry.replace(orbits=orbits), grid, options | {"rays": None, "sheets": True}, random


def quantitative_jobs():
    """Scans with every term of the model, and the options to reconstruct them with."""
    random, jobs = np.random.default_rng(0), {}
    body = replace(PHANTOM.shapes[0], mu_per_cm=0.3, centre_mm=(1, 0, 0))
    phantom = simulate.Phantom([body, *PHANTOM.shapes[1:]])
    for name, geometry, rays in (
        ("pinhole", small_geometry(6), None),
        ("parallel", parallel_geometry(12), None),
        ("rays", small_geometry(3), 2),
    ):
        model = {
            "background": random.random(geometry.shape),
            "uniformity": 0.5 + random.random(geometry.shape[1:]),
        }
        scan = simulate.spect_scan(phantom, geometry, total_counts=1e6, rays=1, **model)
        options = {"grid": Grid.centred((19, 20, 18), 1.7), "subsets": 3, "mrp": 0.2, "threads": 1}
        jobs[name] = scan.replace(rays=rays), options
    return jobs


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new) if old else text + new + "\n")


def assert_close(actual, expected, tolerance=5e-5):
    scale = np.abs(expected).max()
    np.testing.assert_allclose(actual.ravel(), expected.ravel(), rtol=0, atol=tolerance * scale)


def dense_matrix(projector):
    """After checking that the forward and the adjoint give the same one."""
    forward, adjoint = (
        np.array([apply(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))])
        for apply, shape in (
            (projector.forward, projector.grid.shape),
            (projector.adjoint, projector.data_shape),
        )
    )
    assert min(forward.min(), adjoint.min()) >= 0
    assert_close(forward.T, adjoint, 1e-5)
    return adjoint


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def hottest_ras(image):
    """The centroid of all that is above a fifth of the maximum, in mm."""
    weights = np.maximum(image.data - image.data.max() / 5, 0)
    return (image.grid.affine @ [*center_of_mass(weights), 1])[:3]
