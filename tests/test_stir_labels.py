"""The units in the labels of STIR's detector and collimator files."""

import numpy as np
import pytest

import emitomo
from emitomo._io.geometry.stir_files import read_collimator, read_detector


@pytest.fixture
def case(cases):
    return cases / "tables/units-in-labels"


def edited(source, folder, old, new):
    text = source.read_text()
    assert old in text
    (path := folder / source.name).write_text(text.replace(old, new))
    return path


@pytest.mark.filterwarnings("ignore:.*gives no orientation")
def test_a_sigma_in_mm(case):
    files = {"detector": case / "det-mm.txt", "collimator": case / "collimator.txt"}
    detector = emitomo.read_spect(case / "good.hs", **files).geometry.detectors[0]
    assert detector.intrinsic_fwhm_mm == pytest.approx(0.6 * 2.3548, rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Sigma (mm): 0.6", "Sigma[um]: 600"),
        ("Sigma (mm): 0.6", "Sigma in mm: 0.6"),
        ("Sigma (mm): 0.6", "Sigma: 0.6 mm"),
        ("Sigma (mm): 0.6", "Sigma (intrinsic): 0.06 in the manual"),
        ("thickness (cm): 0.6", "thickness (m): 0.006"),
        ("(1/cm): 2.5", "(mm -1): 0.25"),
        ("(1/cm): 2.5", "(1/mm): 0.25"),
        ("incr (deg): 45.0", f"incr (rad): {np.pi / 4}"),
    ],
)
def test_any_unit_gives_the_same_detector(case, tmp_path, old, new):
    detector = read_detector(edited(case / "det-mm.txt", tmp_path, old, new))
    *crystal, (ring,) = vars(detector).values()
    assert [*crystal, ring.step_deg] == pytest.approx([0.6, 6, 0.25, 45])


def test_the_heading_of_the_holes_gives_their_units(case, tmp_path):
    heading = "nh / view / x(mm) / y(mm) / z(mm) / shape (rect-round) / sizex(mm) / sizez(mm) / "
    heading += "angx (deg) / angz(deg) / accx(deg) / accz(deg)\nh1:"
    path = edited(case / "collimator.txt", tmp_path, "h1:", heading)
    plate = read_collimator(edited(path, tmp_path, "radius (cm): 4.0", "radius (mm): 40"))
    hole = plate.holes[0]
    assert (plate.radius_mm, hole.x, *hole.size_cm) == pytest.approx((40, -0.09, 0.01, 0.01))
    assert hole.tilt_deg == (-12, 7)


def test_a_label_that_does_not_fit_is_named(case, tmp_path):
    with pytest.raises(emitomo.InputError, match="sigma on line 2 has the unit 'pixels'"):
        read_detector(edited(case / "det-mm.txt", tmp_path, "(mm)", "(pixels)"))
    with pytest.warns(emitomo.EmitomoWarning, match="line 6 is labelled as the angle's increment"):
        read_detector(edited(case / "det-mm.txt", tmp_path, "ang0", "incr"))
