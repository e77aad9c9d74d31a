"""OSEM keeps the activity of a scan with few counts, or says that it does not."""

import re

import numpy as np
import pytest

import emitomo
from conftest import thorough
from emitomo import EmitomoWarning, Grid, simulate
from pet_scenes import SCANNER, SPOTS
from scenes import GRID, PHANTOM, small_geometry

PET_GRID = Grid.centred((28, 28, 11), (4.5, 4.5, 3.5))


def thinned(scan, counts, background_share, seed):
    background = np.full(scan.counts.shape, background_share * counts / scan.counts.size)
    mean = scan.counts * ((1 - background_share) * counts / scan.counts.sum()) + background
    return scan.replace(
        counts=np.random.default_rng(seed).poisson(mean),
        background=background if background_share else None,
    )


@pytest.fixture(scope="module")
def events():
    return simulate.pet_events(SPOTS, SCANNER, seconds=3000, window_ns=0)


@pytest.fixture(scope="module")
def pinholes():
    return simulate.spect_scan(PHANTOM, small_geometry(), total_counts=1e6, noise=False)


def share_of_mlem(scan, grid, **options):
    image = emitomo.osem(scan, grid=grid, **options)
    return image.data.sum() / emitomo.mlem(scan, grid=grid).data.sum(), image.record["parameters"]


@thorough
@pytest.mark.parametrize(("counts", "background"), [(300, 0), (1000, 0), (300, 0.5), (3000, 0.5)])
@pytest.mark.parametrize("kind", ["pinholes", "sinograms"])
def test_the_default_keeps_the_activity(kind, counts, background, pinholes, events):
    whole, grid = (pinholes, GRID) if kind == "pinholes" else (events.sinograms(), PET_GRID)
    assert share_of_mlem(thinned(whole, counts, background, counts), grid)[0] > 0.9


@pytest.mark.parametrize("counts", [300, 2000])
def test_the_default_keeps_the_activity_of_a_short_frame_of_events(events, counts):
    frame = events.replace(seconds=3000 * counts / events.counts.sum())
    assert share_of_mlem(frame, PET_GRID)[0] > 0.9


@pytest.mark.parametrize("scale", [1, 1e12, 1e-12])
def test_fewer_subsets_make_as_many_updates_in_any_unit(events, scale):
    scan = thinned(events.sinograms(), 300, 0, 1)
    image = emitomo.osem(scan.replace(counts=scan.counts * scale), grid=PET_GRID, iterations=3)
    subsets = image.record["parameters"]["subsets"]
    assert subsets * image.record["parameters"]["passes_per_iteration"] == 8 > subsets
    same = emitomo.osem(scan, grid=PET_GRID, subsets=subsets, iterations=24 // subsets)
    np.testing.assert_allclose(image.data / scale, same.data, atol=1e-3 * same.data.max())


@thorough
def test_an_ordinary_scan_keeps_its_eight_subsets(pinholes):
    for counts in (1e4, 1e6):
        scan = thinned(pinholes, counts, 0, 0)
        default, explicit = (emitomo.osem(scan, grid=GRID, **o) for o in ({}, {"subsets": 8}))
        assert np.array_equal(default.data, explicit.data)


def test_a_checkpoint_goes_on_with_the_subsets_that_it_began_with(events, tmp_path):
    scan = thinned(events.sinograms(), 300, 0, 1)
    options = {"grid": PET_GRID, "checkpoint": tmp_path / "a.npz"}
    emitomo.osem(scan, iterations=1, **options)
    assert np.array_equal(
        emitomo.osem(scan, **options).data, emitomo.osem(scan, grid=PET_GRID).data
    )
    options["checkpoint"] = tmp_path / "b.npz"
    for more in ({"iterations": 1, "subsets": 8}, {}):
        with pytest.warns(EmitomoWarning, match="too few for 8 subsets"):
            image = emitomo.osem(scan, **options, **more)
    assert image.record["resumed_after_iteration"] == 1


def test_the_users_own_subsets_get_a_warning_that_names_a_safe_number(cases):
    scan = emitomo.read_pet(cases / "pet" / "osem-low-counts" / "low.hs")
    grid = Grid.centred((32, 32, 7), 4)
    with pytest.warns(EmitomoWarning, match="too few for 24 subsets") as caught:
        assert share_of_mlem(scan, grid, iterations=3, subsets=24)[0] < 0.75
    safe = int(re.search(r"`subsets=(\d+)`", str(caught[0].message))[1])
    assert share_of_mlem(scan, grid, iterations=3, subsets=safe)[0] > 0.9
    assert emitomo.osem(scan, grid=grid).data.sum() == pytest.approx(5.6e5, rel=0.05)


@thorough
@pytest.mark.filterwarnings("ignore::emitomo.EmitomoWarning")
def test_five_milliseconds_of_a_measured_scan_are_not_zeros(data):
    scan = emitomo.read_pet(data / "mmr-listmode" / "PET_ACQ_small.l.hdr.STIR", seconds=0.005)
    assert share_of_mlem(scan, Grid.centred((24, 24, 8), (16, 16, 32)))[0] > 0.9
