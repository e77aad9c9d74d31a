"""Several beds of PET, as one image."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import emitomo
import sample_files
from emitomo import Grid, simulate
from emitomo._io.interfile.pet_writer import write_sinograms
from pet_scenes import SCANNER

BED = "start horizontal bed position (mm)"


def blobs(path):
    image = emitomo.read_image(path).smoothed(6)
    return image.data.ndim, ndimage.label(image.data > 0.45 * image.data.max())[1]


def test_two_beds_give_one_volume_with_one_sphere(cases, cli):
    beds = [cases / "pet/beds-as-frames" / f"bed{n}.hs" for n in (1, 2)]
    for bed in beds:
        assert cli("histogram", bed, "--mash 2 -o", bed.name)[0] == 0
    for paths in (beds, [Path(bed.name) for bed in beds[::-1]]):
        assert cli("recon", *paths, "--iterations 4 -o a.nii")[::2] == (0, "")
        assert blobs("a.nii") == (3, 1)
    assert cli("recon", *beds, "--beds 0 -20 --iterations 4 -o b.nii")[0] == 0
    assert blobs("b.nii") == (3, 2)
    assert BED in cli("recon", beds[1], "-o a.nii")[2]
    assert cli("recon", beds[1], "--centre 0 0 20 -o a.nii")[::2] == (0, "")
    assert "each pass over the beds" in cli("recon", *beds, "bed1.hs -o a.nii")[2]
    assert "takes one bed" in cli("recon", *beds, "--algorithm fbp -o a.nii")[2]


def test_beds_share_one_time_zero_in_any_order(cli):
    """Oxygen-15 halves from one bed to the next, and each file counts from its own start."""
    rod = {"radius_mm": 35, "length_mm": 200, "mu_per_cm": 0.096}
    for n, height in enumerate((-24, 0, 24)):
        left = 0.5 ** (120 * n / 122.24)
        phantom = simulate.Phantom([simulate.Cylinder(value=6000 * left, **rod)])
        scan = simulate.pet_events(phantom, SCANNER, seconds=15, isotope="O-15", seed=n)
        lines = [(BED, height), ("study time", f"10:0{2 * n}:00")]
        write_sinograms(scan.sinograms().replace(mu=None), f"{n}.hs", lines)
    grid = Grid.centred((24, 24, 23), (4, 4, 3.5), axes="LPI")
    mu = simulate.Phantom([simulate.Cylinder(**rod)]).attenuation(Grid.centred((30, 30, 40), 3))
    image = emitomo.osem(emitomo.read_pet_beds(["0.hs", "2.hs", "1.hs"], mu=mu), grid=grid)
    thirds = image.data[7:17, 7:17, 1:-1].reshape(100, 3, 7).mean(axis=(0, 2))
    assert (image.unit, thirds) == ("Bq/mL", pytest.approx([6000] * 3, rel=0.04))


def test_siemens_lists_are_put_on_one_clock(cli):
    shutil.copy(sample_files.FOLDER / "foreign/siemens.l", ".")
    text = (sample_files.FOLDER / "foreign/siemens.l.hdr").read_text()
    for name, height, time in (("a", 0, "10:00:00"), ("b", 9, "10:03:00")):
        Path(f"{name}.l.hdr").write_text(
            f"!INTERFILE:=\n{BED}:={height}\nstudy time:={time}\n{text}"
        )
    scanner = sample_files.FOLDER / sample_files.RINGS
    with pytest.warns(emitomo.EmitomoWarning, match="not verified for Siemens"):
        first, second = emitomo.read_pet_beds(
            ["a.l.hdr", "b.l.hdr"], scanner=scanner, axes="HFS"
        ).parts
    times = [np.concatenate([part.time_s for part in scan.chunks()]) for scan in (first, second)]
    assert times[1] == pytest.approx(times[0] + 180)
    assert (second.start_seconds - first.start_seconds, second.centre_mm[2]) == (180, 9)
