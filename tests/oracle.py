"""The pinhole model of docs/methods.md as a matrix, in float64, sharing no code with emitomo."""

import itertools

import numpy as np
from scipy import sparse


def voxel_positions(grid, indices):
    """In scanner coordinates, for a patient who lies head first and supine."""
    return -(indices @ grid.affine[:3, :3].T + grid.affine[:3, 3])


def system_matrix(geometry, grid):
    assert geometry.axes == "LPI"
    poses = [
        pose
        for orbit in geometry.orbits
        for pose in zip(
            orbit.positions_mm, orbit.column_directions, orbit.row_directions, strict=True
        )
    ]
    blocks = []
    for (position, across, along), collimator, detector in zip(
        poses, geometry.collimators, geometry.detectors, strict=True
    ):
        frame = np.array([across, np.cross(along, across), along])
        blocks.append(
            sum(
                _one_pinhole(position, frame, hole, collimator.focal_length_mm, detector, grid)
                for hole in collimator.pinholes
            )
        )
    return sparse.vstack(blocks).tocsr()


def _one_pinhole(position, frame, hole, focal_length, detector, grid):
    rows, columns = detector.shape
    size, pitch = np.array([columns, rows]), np.array(detector.pixel_mm)
    pinhole = np.array(hole.offset_mm)
    indices = np.indices(grid.shape).reshape(3, -1).T.astype(float)

    def in_head(points):
        return (voxel_positions(grid, points) - position) @ frame.T

    depth = pinhole[1] - in_head(indices)[:, 1]
    seen = np.flatnonzero(depth >= np.linalg.norm(grid.voxel_mm))
    magnified = (focal_length - pinhole[1]) / depth[seen, None] * grid.voxel_mm / pitch.min()
    splits = np.minimum(np.ceil(magnified / 1.2), 32).astype(int)

    pixels, voxels, weights = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for split in np.unique(splits, axis=0):
        chosen = seen[(splits == split).all(axis=1)]
        shifts = (np.indices(split).reshape(3, -1).T + 0.5) / split - 0.5
        points = in_head((indices[chosen, None] + shifts).reshape(-1, 3))
        ray = pinhole - points
        landing = pinhole + ray * ((focal_length - pinhole[1]) / ray[:, 1:2])
        place = (landing[:, ::2] - detector.offset_mm) / pitch + (size - 1) / 2
        for corner in itertools.product((0, 1), repeat=2):
            pixel = np.floor(place).astype(int) + corner
            inside = ((pixel >= 0) & (pixel < size)).all(axis=1)
            weight = (1 - np.abs(place - pixel)).prod(axis=1) / ray[:, 1] ** 2 / len(shifts)
            pixels.append((pixel[:, 1] * columns + pixel[:, 0])[inside])
            voxels.append(np.repeat(chosen, len(shifts))[inside])
            weights.append(weight[inside])
    pixels, voxels, weights = map(np.concatenate, (pixels, voxels, weights))

    centres = (np.column_stack([pixels % columns, pixels // columns]) - (size - 1) / 2) * pitch
    x, z = (centres + detector.offset_mm).T
    rays = np.column_stack([x, np.full_like(x, focal_length), z]) - pinhole
    weights *= _aperture(hole, rays / np.linalg.norm(rays, axis=1, keepdims=True))
    weights *= abs(np.linalg.det(grid.affine)) / 1000
    return sparse.coo_array((weights, (pixels, voxels)), (rows * columns, len(indices))).tocsr()


def _aperture(hole, directions):
    """The aperture's solid angle over 4 pi, times the depth squared."""
    axis = np.array([np.tan(np.radians(hole.tilt_deg[0])), 1, np.tan(np.radians(hole.tilt_deg[1]))])
    facing = directions @ axis / np.linalg.norm(axis)
    area = np.prod(hole.diameter_mm) * {"round": np.pi / 4, "rect": 1}[hole.shape]
    if hole.acceptance_deg is None:
        relative = np.zeros((len(directions), 1))
    elif np.ndim(hole.acceptance_deg):
        angles = np.degrees(np.arctan2(directions[:, ::2], directions[:, 1:2]))
        relative = np.abs(angles - hole.tilt_deg) / hole.acceptance_deg
    else:
        relative = np.degrees(np.arccos(facing.clip(-1, 1)))[:, None] / hole.acceptance_deg
    accepted = ((1.1 - relative) / 0.15).clip(0, 1).prod(axis=1)
    return area * facing.clip(0) * directions[:, 1] ** 2 / (4 * np.pi) * accepted


def tfce(volume):
    """Exact, as the clusters change only at the heights that voxels have."""
    from scipy.ndimage import label

    total, heights = np.zeros(volume.shape), np.unique(np.append(0, volume[volume > 0]))
    for low, high in np.column_stack([heights[:-1], heights[1:]]):
        numbers = label(volume >= high)[0]
        total += (
            np.sqrt(np.bincount(numbers.ravel()))[numbers] * (numbers > 0) * (high**3 - low**3) / 3
        )
    return total
