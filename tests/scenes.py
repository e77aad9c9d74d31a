"""Small scanners and images that several tests use."""

import numpy as np
from scipy.spatial.transform import Rotation

from emitomo import Detector, Grid, Orbit, Pinhole, PinholeCollimator, SpectGeometry, simulate

GRID = Grid.centred((26, 28, 24), (1.3, 1.2, 1.4))
PHANTOM = simulate.asymmetric(30)


def small_geometry(views=24, tilts=(0, 45), **circle):
    return SpectGeometry(
        [Orbit.circular(views, radius_mm=50, tilt_deg=tilt, **circle) for tilt in tilts],
        PinholeCollimator(focal_length_mm=70, diameter_mm=1),
        Detector(shape=(40, 44), pixel_mm=(2.0, 2.2)),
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
    orbits = [upright, upright.tilted(180), free, grazing]
    return SpectGeometry(orbits, collimator, detector), grid, random


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]
