"""Figures, reports, notebooks, and the help that the command line gives."""

import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import emitomo
import pet_scenes
import study_files
import surface
from conftest import thorough
from emitomo import EmitomoWarning, Grid, Image, simulate
from emitomo._cli.main import build_parser
from emitomo._plot.counts import counts_of
from scenes import GRID, PHANTOM, small_geometry


def spot(grid, at_mm):
    squares = sum((a - b) ** 2 for a, b in zip(grid.coordinates("RAS"), at_mm, strict=True))
    return Image(np.exp(-squares / 60), grid, unit="Bq/mL")


def brightest(picture):
    """Where on the panel's axes."""
    values, (left, right, bottom, top) = picture.get_array(), picture.get_extent()
    row, column = (np.array(np.unravel_index(values.argmax(), values.shape)) + 0.5) / values.shape
    return left + column * (right - left), bottom + row * (top - bottom)


def test_an_image_and_its_ct_are_each_drawn_where_they_lie():
    image = spot(Grid.centred((20, 24, 18), 4, axes="PIL", centre_mm=(5, 0, -10)), (22, -10, 14))
    bone = spot(Grid.centred((50, 40, 45), 3, axes="RAS", centre_mm=(9, 6, -4)), (-30, 25, 14))
    figure = emitomo.show(image, ct=Image(1500 * bone.data - 1000, bone.grid, unit="HU"))
    transverse = figure.axes[0]
    assert brightest(transverse.images[0]) == pytest.approx((22, -10), abs=3)
    assert brightest(transverse.images[1]) == pytest.approx((-30, 25), abs=3)
    marks = {each.get_text(): each.get_position()[0] for each in transverse.texts}
    assert marks["R"] < 0.5 < marks["L"]
    assert transverse.get_xlim()[0] > 0 > transverse.get_xlim()[1]  # the right is on the left
    assert figure.axes[-1].get_ylabel() == "Bq/mL"
    assert "10.0 mm inferior" in emitomo.show(image, at_mm=(0, 0, -9)).axes[0].get_title()
    with pytest.raises(emitomo.InputError, match="outside the image"):
        emitomo.show(image, at_mm=(0, 0, 500))
    with pytest.warns(emitomo.EmitomoWarning, match="anatomy is a single slice"):
        emitomo.show(image, ct=spot(Grid.centred((9, 9, 1), 4), (0, 0, 0)))


@pytest.fixture(scope="module")
def spect():
    return simulate.spect_scan(PHANTOM, small_geometry(), total_counts=3e6)


def misfit(scan, image):
    (counts,) = counts_of(scan, image)
    seen = counts.modelled > 5
    return np.mean((counts.measured - counts.modelled)[seen] ** 2 / counts.modelled[seen])


@thorough
def test_the_modelled_counts_fit_until_the_geometry_is_wrong(spect):
    shifted = emitomo.SpectScan(np.roll(spect.counts, 2, axis=2), spect.geometry)
    right, wrong = (misfit(s, emitomo.osem(s, grid=GRID, iterations=4)) for s in (spect, shifted))
    assert wrong > 3 * right
    assert right < 2


@pytest.mark.parametrize("listed", [False, True])
def test_pets_modelled_counts_fit_with_all_their_terms(listed):
    phantom, mu = pet_scenes.SPOTS.scaled(3000), pet_scenes.SPOTS.attenuation(pet_scenes.GRID)
    scan = simulate.pet_events(phantom, pet_scenes.SCANNER, seconds=2).replace(mu=mu)
    scan = scan if listed else scan.sinograms()
    (counts,) = counts_of(scan, emitomo.osem(scan, grid=pet_scenes.GRID, iterations=3))
    assert counts.modelled.sum() == pytest.approx(counts.measured.sum(), rel=0.03)
    profiles = (each.sum(axis=(0, 1)) for each in (counts.measured, counts.modelled))
    assert np.corrcoef(*profiles)[0, 1] > 0.99
    assert "Measured, sinogram about ring" in emitomo.show(scan).axes[3].get_title()


@thorough
def test_the_command_draws_projections_without_their_geometry(spect, cli):
    spect.save(".")
    assert cli("show orbit-1.hs -o a.png") == (0, "", "")
    assert Path("a.png").stat().st_size > 10_000
    assert np.array_equal(emitomo.show(spect).axes[0].images[0].get_array(), spect.counts[0])
    with pytest.warns(EmitomoWarning, match="`mip` has no effect"):
        emitomo.show(spect, mip=True)


@thorough
def test_the_command_draws_a_bare_array_of_sinograms(cli):
    Path("ring.toml").write_text(
        "[pet]\nrings=2\ncrystals_per_ring=24\nradius_mm=60\nring_pitch_mm=9"
    )
    np.save("a.npy", np.ones(emitomo.SinogramLayout(emitomo.read_scanner("ring.toml")).shape))
    assert cli("show a.npy --scanner ring.toml -o a.png")[0] == 0


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def test_a_report_stands_alone_and_names_nobody(cli):
    person = {"PatientName": "Quimby^Zebedee", "PatientID": "HX4471902"}
    folder = Path("Quimby Zebedee 1961")
    study_files.write(study_files.bed(**person), folder / "NM" / "1.2.840.99.1.7.3.dcm")
    study_files.write_ct(folder / "QUIMBY_CT", -40, 40, **person)
    (folder / "notes on Quimby.txt").write_text("no image")
    status, _, errors = cli("recon", folder, "--calibration 9 --iterations 3 --report -o out.nii")
    page = Page(Path("out.html").read_text())
    assert status == 0
    assert not re.search(r"(?i)quimby|zebedee|4471902|1961|2024|1\.2\.840|2\.25\.7", page.text)
    assert len(page.links) == 6
    assert all(link.startswith("data:image/png") for link in page.links)
    for words in ("Convergence", "Over the attenuation map", "Lu-177", "DICOM folder 2", "Bq/mL"):
        assert words in page.text
    warnings = [line.split("warning: ")[1] for line in errors.splitlines()]
    assert warnings
    assert all(each[-25:] in page.text for each in warnings)


@thorough
def test_text_from_files_stays_text_in_a_report(spect, cli):
    spect.save(".")
    name = "<img src=x onerror=alert(1)> Okafor.hs"
    header = Path("orbit-1.hs").read_text().replace("\n", "\npatient name := Okafor, Ada\n", 1)
    Path(name).write_text(header)
    words = "orbit-2.hs --geometry scanner.toml --shape 12 --report a.html -o a.nii"
    assert cli("recon", Path(name), words)[0] == 0
    page = Page(Path("a.html").read_text())
    assert "<img src=x onerror=alert(1)> [removed].hs" in page.text
    assert "x" not in page.links
    emitomo.write_report(spect, emitomo.read_image("a.nii"), "b.html", warnings=["<script>a"])
    assert "script" not in Page(Path("b.html").read_text()).tags


def test_a_report_that_cannot_be_written_is_refused_before_the_work(spect, cli):
    spect.save(".")
    before = set(Path().iterdir())
    status, _, errors = cli("recon --report orbit-1.hs orbit-2.hs --geometry scanner.toml -o a.nii")
    assert (status, "must end in .html" in errors, set(Path().iterdir())) == (1, True, before)


@thorough
def test_ranks_write_one_report_of_the_longest_frame(cli, mpiexec):
    simulate.pet_events(pet_scenes.SPOTS.scaled(300), pet_scenes.SCANNER, seconds=4).save("a.npy")
    words = "recon a.npy --frames 3 1 --shape 12 12 5 --report -o a.nii"
    mpiexec(2, "-m", "emitomo", *words.split())
    assert "the frame that starts at 0 s" in Path("a.html").read_text()


@thorough
def test_images_and_scans_show_themselves_in_a_notebook(spect):
    image = Image(PHANTOM.image(GRID).data, GRID, unit="<b>")
    times = {"start_seconds": [0], "seconds": [1], "decay_corrected_to_s": 0}
    frames = emitomo.DynamicImage(image.data[..., None], GRID, **times)
    for thing in (image, frames, spect, emitomo.stack([spect, spect])):
        page = Page(thing._repr_html_())
        assert (page.text.strip(), len(page.links), "b" in page.tags) == (repr(thing), 1, False)


def test_recons_help_is_short_and_the_full_one_has_every_option(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    short, full = cli("recon --help")[1], cli("recon --help-all")[1]
    assert len(short.splitlines()) <= 70
    assert max(map(len, short.splitlines())) <= 100
    examples = re.findall(r"^  emitomo (recon .*)", short, re.MULTILINE)
    assert [build_parser().parse_args(each.split()).command for each in examples] == ["recon"] * 3
    flags = {flag for name, a in surface.options() if name == "recon" for flag in a.option_strings}
    assert flags <= set(re.findall(r"-[\w-]+", full))


@pytest.mark.parametrize(
    ("words", "meant"),
    [
        ("recon a -o b --iteratons 3", "--iterations"),
        ("recon a -o b --voxel_size=3", "--voxel-size"),
        ("recon a -o b -subsets 3", "--subsets"),
        ("recon a --ouput b", "--output"),
        ("recon a -o b --algorithm OSEM", "osem"),
        ("normalize a", "normalise"),
        ("recon a -o b --banana", None),
    ],
)
def test_a_mistyped_word_gets_a_suggestion(cli, words, meant):
    status, _, errors = cli(words)
    found = re.search(r"did you mean ([\w-]+)", errors)
    assert (status, found and found[1]) == (2, meant)


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize(
    ("words", "expected"), [("recon --iter", "--iterations"), ("recon --algorithm o", "osem")]
)
def test_bash_completes_options_and_their_choices(cli, words, expected):
    typed = f"COMP_WORDS=(emitomo {words}); COMP_CWORD={len(words.split())}"
    script = f'{cli("completion bash")[1]}\n{typed}; _shtab_emitomo; echo "${{COMPREPLY[@]}}"'
    done = subprocess.run(["bash"], input=script, capture_output=True, text=True, check=True)
    assert done.stdout.split() == [expected]
