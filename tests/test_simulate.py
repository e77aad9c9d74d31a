import itertools

import numpy as np
import pytest
from scipy import ndimage

from emitomo import Grid, simulate
from scenes import GRID, PHANTOM, correlation, small_geometry


@pytest.mark.parametrize(
    ("shape", "volume_mm3"),
    [
        (simulate.Sphere(radius_mm=9, centre_mm=(3, -2, 1)), 4 / 3 * np.pi * 9**3),
        (simulate.Cylinder(radius_mm=7, length_mm=2.3, centre_mm=(3, -2, 1)), np.pi * 49 * 2.3),
    ],
)
def test_shapes_have_their_volume_and_their_place(shape, volume_mm3):
    image = simulate.Phantom([shape]).image(GRID, unit="Bq/mL")
    data = image.data
    assert image.unit == "Bq/mL"
    assert data.sum() * GRID.voxel_ml == pytest.approx(volume_mm3 / 1000, rel=0.01)
    centre = [(data * axis).sum() / data.sum() for axis in GRID.coordinates()]
    assert centre == pytest.approx([3, -2, 1], abs=0.1)


def test_a_sphere_projects_to_its_chord_lengths():
    centre, radius = np.array([4.0, -6, 3]), 9
    ball = simulate.Phantom([simulate.Sphere(radius_mm=radius, centre_mm=centre, value=1000)])
    view = simulate.spect_scan(ball, small_geometry(1, [0]), noise=False).counts[0]
    z, x = np.meshgrid((np.arange(40) - 19.5) * 2.2, (np.arange(44) - 21.5) * 2, indexing="ij")
    rays = np.stack([x, np.full_like(x, 70), z], axis=-1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    miss = np.linalg.norm(np.cross(rays, centre - [0, 50, 0]), axis=-1)
    chords = 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    exact = chords * rays[..., 1] ** 4 / 16 * 2 * 2.2 / 70**2
    np.testing.assert_allclose(view[miss < 6], exact[miss < 6], rtol=0.025)
    assert view.sum() == pytest.approx(exact.sum(), rel=0.015)


def test_noise_is_poisson_and_follows_the_seed():
    mean, first, again, other = (
        simulate.spect_scan(PHANTOM, small_geometry(), total_counts=1e6, **options).counts
        for options in ({"noise": False}, {"seed": 1}, {"seed": 1}, {"seed": 2})
    )
    assert mean.sum() == pytest.approx(1e6, rel=1e-5)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.mean((first - mean)[mean > 5] ** 2 / mean[mean > 5]) == pytest.approx(1, abs=0.03)


def test_the_asymmetric_phantom_has_no_symmetry():
    data = PHANTOM.image(Grid.centred(32, 1.0)).data
    flips = [axes for count in range(4) for axes in itertools.combinations(range(3), count)]
    turns = itertools.product(itertools.permutations(range(3)), flips)
    likeness = [correlation(data, np.flip(data.transpose(order), flip)) for order, flip in turns]
    assert max(likeness[1:]) < 0.7


def test_disks_and_rods_are_separate():
    grid = Grid.centred(120, 0.5)
    assert ndimage.label(simulate.multi_disk().image(grid).data > 0.5)[1] == 9
    rods = simulate.hot_rod()
    assert ndimage.label(rods.image(grid).data > 0.5)[1] == len(rods.shapes)
    assert len({rod.radius_mm for rod in rods.shapes}) == 6
