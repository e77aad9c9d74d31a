"""Zeros that were never measured are left out of the model, and real ones are not."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import emitomo
from emitomo import Detector, EmitomoWarning, Orbit, ParallelHoleCollimator, SpectGeometry, simulate
from emitomo._spect.blank import find_blanks
from scenes import PHANTOM, small_geometry

BLUR = ParallelHoleCollimator(blur_slope=0.03, blur_intercept_mm=1.5)
CAMERA = SpectGeometry(
    [Orbit.circular(16, radius_mm=200, start_deg=start, step_deg=11.25) for start in (0, 180)],
    BLUR,
    Detector(shape=(24, 40), pixel_mm=8),
    heads=[0, 1],
)
ROWS, COLUMNS = np.indices((24, 40))


def body_views(radius=11.0, length=99.0, blur=1.0):
    """The chords of a cylinder off the axis, with sizes in pixels."""
    middles = 19.5 + 3 * np.sin(np.arange(32) * np.pi / 16)[:, None, None]
    chords = np.sqrt(np.maximum(radius**2 - (COLUMNS - middles) ** 2, 0))
    return gaussian_filter(
        chords * np.clip(length / 2 + 0.5 - abs(ROWS - 10.5), 0, 1), (0, blur, blur)
    )


def noisy(mean, total, seed=0):
    return np.random.default_rng(seed).poisson(mean * total / mean.sum()).astype("f4")


def test_a_blank_border_is_as_its_dead_pixels(cases, cli):
    case = cases / "spect/blank-border"
    command = "recon", case / "tomo.dcm", "--ct", case / "ct.nii.gz", "--calibration 10"
    command += ("--iterations 6 --blur-slope 0.03 --blur-intercept 1.5",)
    assert "outside the active area" in cli(*command, "-o found.nii")[2]
    assert cli(*command, "-o told.nii --dead-pixels", case / "dead.npy")[::2] == (0, "")
    assert "active area" not in cli(*command, "-o kept.nii --keep-zeros")[2]
    found, told, kept = (emitomo.read_image(f"{n}.nii").data for n in ("found", "told", "kept"))
    assert np.array_equal(found, told)
    ends = (slice(22, 26), slice(22, 26), [-7, -6, -5])
    assert found[ends].mean(axis=(0, 1)) == pytest.approx(1e5, rel=0.1)
    assert kept[ends].mean(axis=(0, 1)).max() > 2e5
    assert json.loads(Path("found.json").read_text())["acquisition"]["blank_pixels"] == [320, 320]


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
@pytest.mark.parametrize("total", [2e4, 1e7])
def test_each_head_has_a_border_of_its_own(total, scale):
    blank = np.array([(ROWS < 3) | (ROWS > 20), (ROWS < 5) | (COLUMNS > 27)])
    counts = noisy(body_views() * ~blank.repeat(16, axis=0), total) * np.float32(scale)
    found = find_blanks(counts, CAMERA, True).pixels
    assert not (found & ~blank).any()
    assert found[0, :3].all() & found[0, 21:].all() & found[1, :5].all()
    assert total < 1e7 or found[1, :, 28:].all()


def test_a_round_active_area_is_found():
    outside = np.hypot(ROWS - 11.5, (COLUMNS - 19.5) / 1.5) > 11
    found = find_blanks(noisy((body_views() + 1) * ~outside, 1e7), CAMERA, True).pixels
    assert not (found & ~outside).any()
    assert found[:, outside].mean() > 0.95


@pytest.mark.parametrize("total", [None, 300, 3e3, 1e5, 1e8])
@pytest.mark.parametrize(
    "shape",
    [
        {"length": 12},
        {"length": 13, "blur": 0},
        {"length": 16, "blur": 0.5},
        {"radius": 0.8, "length": 1, "blur": 0},
        {"radius": 0.8, "length": 1},
        {"radius": 0.8, "blur": 0},
    ],
)
def test_real_zeros_are_measured(shape, total):
    mean = body_views(**shape)
    for seed in range(5):
        counts = mean.astype("f4") if total is None else noisy(mean, total, seed)
        assert find_blanks(counts, CAMERA, True) is None


def test_a_sharp_end_is_real_to_a_model_without_blur():
    assert find_blanks(body_views(length=12, blur=0).astype("f4"), CAMERA, False) is None


def test_a_source_may_leave_a_pinholes_view():
    source = simulate.Phantom([simulate.Sphere(radius_mm=1, centre_mm=(32, 0, 2))])
    geometry = small_geometry(24, [0])
    counts = simulate.spect_scan(source, geometry, total_counts=1e6, rays=1).counts
    assert not counts.any(axis=(1, 2)).all()
    assert find_blanks(counts, geometry, True) is None
    counts = simulate.spect_scan(PHANTOM, geometry, noise=False, rays=1).counts
    assert find_blanks(counts, geometry, True) is None


@pytest.mark.parametrize("method", [emitomo.mlem, emitomo.osem, emitomo.fbp])
def test_lost_views_do_not_lower_the_image(method, tmp_path):
    whole = emitomo.SpectScan(100 * body_views(length=12), CAMERA)
    counts = whole.counts.copy()
    counts[[3, 4, 5, 16, 31]] = 0
    headers = whole.replace(counts=counts).save(tmp_path)
    with pytest.warns(EmitomoWarning, match=r"5 blank view\(s\) \(4, 5, 6, 17, 32"):
        image = method(emitomo.read_spect(headers, geometry=tmp_path / "scanner.toml"))
    assert image.data.sum() == pytest.approx(method(whole).data.sum(), rel=0.01)
    assert image.record["acquisition"]["blank_views"] == [4, 5, 6, 17, 32]
