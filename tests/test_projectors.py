"""Users' projectors, matrices, blur, motion, compositions and stacks, against dense matrices."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.spatial.transform import Rotation

import emitomo
from emitomo import Blur, Grid, InputError, MatrixProjector, Motion, Scan, stack
from own_parts import MATRIX, TINY, TRUTH, ByViews, Flat, Whole, tiny_scan
from pet_scenes import GRID as PET_GRID
from pet_scenes import SCANNER, SPOTS
from scenes import GRID, PHANTOM, assert_close, dense_matrix, parallel_geometry, small_geometry

ROWS = MATRIX.reshape(-1, TINY.size)
MASK = np.random.default_rng(0).random(TINY.shape) < 0.7
KINDS = {
    "whole": lambda: Whole(TINY),
    "whole, with a shape": lambda: Whole(TINY, (16, 9)),
    "by views": ByViews,
    "flat": lambda: Flat(TINY),
    "dense": lambda: MatrixProjector(ROWS, TINY, (16, 9)),
    "sparse": lambda: MatrixProjector(sparse.coo_matrix(ROWS), TINY),
}


@pytest.mark.parametrize("support", [None, MASK], ids=["all", "masked"])
@pytest.mark.parametrize("kind", KINDS)
def test_any_projector_gives_osem_as_its_matrix_does(kind, support):
    scan = tiny_scan(KINDS[kind]())
    assert scan.projector().check_adjoint() < 1e-5
    inside = np.ones(TINY.size) if support is None else support.ravel()
    system, counts = scan.gains.reshape(-1, 1) * ROWS * inside, scan.counts.ravel()
    numbers, x = np.arange(len(ROWS)).reshape(scan.counts.shape), 5.0 * inside
    for subset in (0, 1, 0, 1):
        rows = numbers[subset::2].ravel()
        ratio = system[rows].T @ (counts[rows] / (system[rows] @ x + 2))
        x *= ratio / np.maximum(system[rows].sum(axis=0), 1e-30)
    image = emitomo.osem(scan, subsets=2, support=support, initial=np.full(TINY.shape, 5))
    assert_close(image.data, x)


def broken(**methods):
    return type("Broken", (Whole,), methods)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: broken(adjoint=lambda _, y: np.ones(60))(TINY), r"adjoint must .* \(4, 5, 3\)"),
        (lambda: broken(forward=lambda _, x: np.ones(9))(TINY, (16, 9)), "forward must have"),
        (lambda: broken(forward=lambda _, x: None)(TINY), "Broken.forward"),
        (lambda: broken(forward=lambda _, x: x.sum())(TINY), "Broken.forward"),
        (lambda: broken(forward=lambda _, x: MATRIX[..., 0] * np.nan)(TINY), "forward holds NaN"),
        (lambda: broken(adjoint=lambda _, y: TRUTH * np.nan)(TINY), "adjoint holds NaN"),
        (lambda: broken(forward=ByViews.forward, adjoint=ByViews.adjoint)(TINY), "data_shape"),
        (lambda: broken(__init__=lambda _: None)(), r"must call super\(\).__init__"),
        (lambda: Whole(TINY, ()), "data_shape"),
    ],
)
def test_a_faulty_projector_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make().check_adjoint()
    with pytest.raises(InputError, match=cause):
        emitomo.reconstruct(Scan(np.ones((16, 9)), make()))


@pytest.mark.parametrize(
    "fault", [lambda x: 1.01 * x, lambda x: x[::-1], lambda x: x * (TRUTH.max() > TRUTH)]
)
def test_a_wrong_adjoint_is_caught(fault):
    with pytest.raises(InputError, match="not the transpose"):
        broken(adjoint=lambda self, y: fault(Whole.adjoint(self, y)))(TINY).check_adjoint()


def test_our_projectors_pass_the_check():
    events = emitomo.simulate.pet_events(SPOTS.scaled(20), SCANNER, seconds=5)
    for projector in (
        emitomo.SpectProjector(small_geometry(3), GRID),
        emitomo.SpectProjector(parallel_geometry(4), GRID, rays=1),
        events.projector(PET_GRID),
        events.sinograms().projector(PET_GRID),
    ):
        assert projector.check_adjoint() < 1e-4


def test_a_subclass_of_ours_is_used_through_its_own_methods():
    class Doubled(emitomo.SpectProjector):
        def forward(self, image):
            return 2 * super().forward(image)

        def adjoint(self, data):
            return 2 * super().adjoint(data)

    class Lopsided(emitomo.SpectProjector):
        def forward(self, image, **options):
            return 2 * super().forward(image, **options)

    plain = emitomo.SpectProjector(geometry := small_geometry(4), GRID)
    counts = plain.forward(PHANTOM.image(GRID))
    half, whole = (
        emitomo.mlem(Scan(counts, p), iterations=2) for p in (Doubled(geometry, GRID), plain)
    )
    assert_close(2 * half.data, whole.data)
    with pytest.raises(InputError, match="not the transpose"):
        Lopsided(geometry, GRID).check_adjoint()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: MatrixProjector(ROWS.T, TINY), "a column for each of 60 voxels"),
        (lambda: MatrixProjector(MATRIX, TINY), "two axes"),
        (lambda: MatrixProjector(ROWS * np.nan, TINY), "NaN"),
        (lambda: Motion(TINY, np.eye(3)), r"shape \(4, 4\)"),
        (lambda: Motion(TINY, np.diag([1, 1, 0, 1])), "invertible"),
        (lambda: Motion(TINY, np.eye(4) + np.eye(4, k=-3)), "last row"),
        (lambda: Blur(TINY, -1), "FWHM must be"),
        (lambda: Blur(TINY, 3) @ ByViews(), "right of @"),
        (lambda: stack([]), "one scan or more"),
        (lambda: stack([ByViews(), tiny_scan()]), "not both"),
        (lambda: stack([ByViews(), Blur(GRID, 2)]), "one grid"),
        (lambda: stack([tiny_scan(), tiny_scan().replace(unit="Bq/mL")]), "different units"),
        (lambda: tiny_scan().replace(counts=np.ones(144)), r"shape \(16, 9\)"),
        (lambda: tiny_scan().replace(gains=np.ones(16)), "gains must broadcast"),
        (lambda: tiny_scan().replace(background=np.nan), "background holds NaN"),
        (lambda: tiny_scan().model(GRID), "no other grid"),
    ],
)
def test_what_cannot_be_built_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_blur_has_its_widths():
    grid, point = Grid.centred(21, (1, 1.5, 2)), np.zeros((21,) * 3)
    point[10, 10, 10] = 1
    spot = Blur(grid, (5, 6, 7)).forward(point)
    widths = [2.3548 * np.sqrt((spot * axis**2).sum()) for axis in grid.coordinates()]
    assert [spot.sum(), *widths] == pytest.approx([1, 5, 6, 7], rel=0.02)


@pytest.mark.parametrize("axes", ["RAS", "LPI", "SAL"])
def test_a_motion_takes_a_point_where_the_matrix_does(axes):
    grid = Grid.centred((20, 22, 24), (2, 1.8, 1.5), axes=axes, centre_mm=(3, -2, 1))
    places = np.moveaxis(np.indices(grid.shape), 0, -1) @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    start = places[8, 12, 13]
    spot = np.exp(-((places - start) ** 2).sum(axis=-1) / 8)
    matrix = np.eye(4)
    matrix[:3] = np.c_[Rotation.from_rotvec([0.1, -0.2, 0.3]).as_matrix(), [4, -3, 2]]
    for movement, end in (
        (matrix, matrix[:3] @ [*start, 1]),
        (np.broadcast_to([4, -3, 2], places.shape), np.add(start, [4, -3, 2])),
    ):
        moved = Motion(grid, movement).forward(spot)
        assert grid.affine[:3] @ [*ndimage.center_of_mass(moved), 1] == pytest.approx(end, abs=0.03)
        assert moved.sum() == pytest.approx(spot.sum(), rel=0.01)


@pytest.mark.parametrize("kind", ["whole", "by views", "dense"])
def test_a_composition_is_the_product_of_its_matrices(kind):
    blur, motion = Blur(TINY, 4), Motion(TINY, np.eye(4) + 0.7 * np.eye(4, k=3))
    product = ROWS @ dense_matrix(blur) @ dense_matrix(motion)
    for chain in (KINDS[kind]() @ blur @ motion, KINDS[kind]() @ (blur @ motion)):
        assert_close(dense_matrix(chain), product)
        assert chain.check_adjoint() < 1e-5


def test_a_stack_of_unlike_shapes_is_its_matrices_one_above_another():
    parts = [Whole(TINY), Blur(TINY, 4), Flat(TINY)]
    both = stack(parts)
    for own, part in zip(both.split(both.forward(TRUTH)), parts, strict=True):
        assert own.shape == part.data_shape
        assert_close(own, part.forward(TRUTH))
    assert both.check_adjoint() < 1e-5
    for count in (3, 5, 150):
        assert sorted(np.concatenate(both.subsets(count))) == list(range(16 + 4 + 144))


def test_a_stack_of_two_orbits_is_the_whole_scan():
    terms = {"isotope": "Tc-99m", "view_seconds": 600, "background": np.ones((24, 40, 44))}
    scan = emitomo.simulate.spect_scan(PHANTOM.scaled(1e5), small_geometry(12), rays=1, **terms)
    scan = scan.replace(blur=False)  # whose layers of depth depend on all the views
    both = stack([scan.orbit(0), scan.orbit(1)])
    for method, options in ((emitomo.osem, {"subsets": 3}), (emitomo.reconstruct, {"subsets": 4})):
        stacked, whole = (method(each, grid=GRID, **options) for each in (both, scan))
        assert stacked.unit == whole.unit
        assert_close(stacked.data, whole.data, 1e-3)


def test_a_stack_of_beds_covers_them_both():
    beds = []
    for z in (-12, 12):
        geometry = parallel_geometry(16).replace(centre_mm=(0, 0, z))
        grid = emitomo.SpectScan(np.zeros(geometry.shape), geometry).default_grid()
        truth = emitomo.simulate.asymmetric(40).image(Grid.centred(44, 1.0)).resampled(grid)
        counts = emitomo.SpectProjector(geometry, grid).forward(truth)
        beds.append(emitomo.SpectScan(counts, geometry))
    image = emitomo.reconstruct(stack(beds))
    assert image.grid.shape[2] == pytest.approx(grid.shape[2] + 24 / grid.voxel_mm[2], abs=1)
    truth = emitomo.simulate.asymmetric(40).image(image.grid)
    found = emitomo.compare(image, truth.data)
    assert found.smoothed_correlation > 0.98
    assert found.total_ratio == pytest.approx(1, abs=0.03)
