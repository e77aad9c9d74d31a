"""Beds are joined into one long image, whatever their order, their overlap and their files."""

import numpy as np
import pytest

import emitomo
from conftest import thorough
from emitomo._core.projector import engine_of
from study_files import PIXEL_MM, ROWS, bed, profile, write, write_ct

HOLES = emitomo.ParallelHoleCollimator(hole_diameter_mm=2.94, hole_length_mm=40.64)


@pytest.fixture(scope="module")
def mu(tmp_path_factory):
    write_ct(folder := tmp_path_factory.mktemp("ct"))
    return emitomo.attenuation_from_ct(emitomo.read_image(folder), energy_kev=140.5)


def scan_of(folder, beds, mu, **options):
    paths = [write(each, folder / f"bed{n}") for n, each in enumerate(beds)]
    return emitomo.read_spect(paths, **options).replace(mu=mu, calibration_cps_per_mbq=80)


def technetium(z_mm, **options):
    return bed(z_mm, peaks=(140,), **options)


def assert_even(image, places, tolerance=0.02):
    ratios, z_mm = profile(image)
    reach = (ROWS - 1) / 2 * PIXEL_MM
    assert z_mm.max() == pytest.approx(max(places) + reach, abs=PIXEL_MM / 2)
    assert z_mm.min() == pytest.approx(min(places) - reach, abs=PIXEL_MM / 2)
    # The cylinder goes on beyond the grid, which the two slices at each end cannot know.
    assert ratios[2:-2] == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize(
    "places",
    [(48, -48), (-40, 40), (0, 96, -96), (-70, 75, 3), (33, 0, -65)],
    ids=["end to end", "overlap", "three end to end", "between rows", "wide overlap"],
)
def test_beds_in_any_order_give_the_activity_at_the_first_ones_start(tmp_path, mu, places):
    """Half an hour of Tc-99m is 6%. Each bed has its own views, start angle and radius."""
    minutes, views = (30, 0, 60), (16, 20, 12)
    beds = [
        technetium(z, minutes=minutes[n], views=views[n], start=25 * n, radius=150 + 20 * n)
        for n, z in enumerate(places)
    ]
    image = emitomo.osem(scan_of(tmp_path, beds, mu), iterations=4)
    assert_even(image, places)
    other = emitomo.osem(scan_of(tmp_path, beds[::-1], mu), iterations=4)
    assert other.grid == image.grid
    np.testing.assert_allclose(other.data, image.data, atol=1e-3 * image.data.max())
    assert image.record["acquisition"]["beds"] == len(places)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_overlap_shows_which_way_the_table_counts(tmp_path, mu, sense):
    places = (70, 0, -70)
    with pytest.warns(emitomo.EmitomoWarning, match="follow the one before") as caught:
        scan = scan_of(tmp_path, [technetium(places, sense=sense)], mu)
    assert not any("makers differ" in str(each.message) for each in caught)
    assert_even(emitomo.osem(scan, iterations=4), places)


@pytest.mark.parametrize(("position", "sense"), [("HFS", 1), ("FFS", -1)])
def test_without_overlap_the_table_is_taken_to_go_in(tmp_path, mu, position, sense):
    beds = [technetium((48, -48), sense=sense, PatientPosition=position)]
    with pytest.warns(emitomo.EmitomoWarning) as caught:
        scan = scan_of(tmp_path, beds, mu)
    assert any("makers differ" in str(each.message) for each in caught)
    assert_even(emitomo.osem(scan, iterations=4), (48, -48))


@pytest.mark.parametrize(
    ("second", "message"),
    [({"z_mm": -140, "minutes": 9}, "sees 44 mm between"), ({"z_mm": -80, "minutes": 600}, "10 h")],
)
def test_a_gap_in_place_or_in_time_is_warned_of(tmp_path, mu, second, message):
    with pytest.warns(emitomo.EmitomoWarning, match=message):
        scan_of(tmp_path, [technetium(0), technetium(**second)], mu)


@pytest.fixture
def three(tmp_path, mu):
    beds = [technetium(z, minutes=9 * n, radius=110) for n, z in enumerate((80, 0, -80))]
    return scan_of(tmp_path, beds, mu, collimator=HOLES)


def test_each_bed_works_only_on_what_it_sees_and_loses_nothing(three):
    grid = three.default_grid()
    projector = three.projector()
    whole = emitomo.SpectProjector(three.geometry, grid, mu=three.mu, sheets=True)
    slices = [np.count_nonzero(part.support.any(axis=(0, 1))) for part in projector.parts]
    assert max(slices) <= ROWS + 8 < grid.shape[2] - 8
    image = np.random.default_rng(0).random(grid.shape) * projector.support
    expected = whole.forward(image)
    np.testing.assert_allclose(projector.forward(image), expected, atol=0.01 * expected.max())
    assert projector.check_adjoint() < 1e-5
    assert engine_of(projector).patches is not None
    for views in projector.subsets(4):
        assert np.bincount(views // 32).tolist() == [8, 8, 8]


def test_a_wrong_radius_does_not_cut_the_body_off(tmp_path, mu):
    beds = [technetium(z, minutes=9 * n, radius=30) for n, z in enumerate((40, -40))]
    assert_even(emitomo.osem(scan_of(tmp_path, beds, mu), iterations=4), (40, -40))


def test_a_grid_may_leave_a_bed_out(three):
    grid = emitomo.Grid.centred((28, 28, 6), PIXEL_MM, centre_mm=(0, 0, -96))
    image = emitomo.osem(three.replace(blur=False), iterations=4, grid=grid)
    assert profile(image)[0][1:-1] == pytest.approx(1, abs=0.02)


@thorough
@pytest.mark.parametrize(("method", "tolerance"), [("reconstruct", 0.03), ("fbp", 0.15)])
def test_the_other_algorithms_take_beds(three, method, tolerance):
    """Chang's correction is itself a tenth off in such a cylinder."""
    image = getattr(emitomo, method)(three.replace(blur=False))
    assert_even(image, (80, -80), tolerance)
    ratios = profile(image)[0][2:-2]
    assert np.ptp(ratios) < 0.04
