"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import emitomo
import oxygen_scenes
import study_files
from conftest import thorough
from emitomo._cli.main import build_parser
from scenes import GRID, PHANTOM, small_geometry

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def demo_files(tmp_path):
    emitomo.simulate.spect_scan(PHANTOM, small_geometry(), total_counts=1e5).save(tmp_path)
    PHANTOM.image(GRID).save(tmp_path / "truth.nii.gz")


def oxygen_files(folder):
    truth = oxygen_scenes.inputs("water-oxygen")
    frames = oxygen_scenes.scan(truth, [30, 50, 70], 0.4)
    oxygen_scenes.save_bids(folder, oxygen_scenes.blood(truth, delay=4), frames)


def activation_files(folder):
    head, rows = PHANTOM.image(GRID).smoothed(3), []
    head.save(folder / "template.nii.gz")
    for n, noise in enumerate(np.random.default_rng(0).normal(1, 0.05, (12, *GRID.shape))):
        emitomo.Image(head.data * noise, GRID).save(folder / f"{n}.nii")
        rows.append(
            {"image": f"{n}.nii", "subject": n // 6, "condition": ("still", "moving")[n % 2]}
        )
    emitomo.write_table(rows, folder / "design.tsv")


def therapy_files(folder):
    study_files.write(study_files.bed(peaks=(208, 113)), folder / "study" / "NM")
    study_files.write_ct(folder / "study")


@thorough
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda p: p.name)
def test_the_commands_on_the_demos_files_run(page, demo_files, cli):
    commands = re.findall(r"^emitomo (.*)", "".join(blocks(page, "sh")), re.MULTILINE)
    assert {cli(command)[0] for command in commands} == {0}


def test_every_command_in_the_manual_has_real_options(cli):
    Path("camera.toml").touch()
    texts = (text.replace("\\\n", " ") for page in PAGES for text in blocks(page, "text"))
    commands = re.findall(r"\bemitomo (.*)", "".join(texts))
    assert len(commands) > 40
    for words in (
        shlex.split(each, comments=True) for each in commands if each != "import simulate"
    ):
        assert build_parser().parse_args(words).command == words[0]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_make_an_image(page, demo_files, cli, tmp_path):
    writers = {"oxygen": oxygen_files, "activation": activation_files, "therapy": therapy_files}
    writers.get(page.stem, id)(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["image"].data.max() > 0


def test_toml_examples_load(tmp_path):
    examples = [text for page in PAGES for text in blocks(page, "toml")]
    assert examples
    for text in examples:
        (tmp_path / "a.toml").write_text(text)
        assert emitomo.info(tmp_path / "a.toml").keys() & {"rings", "orbits", "scans"}


def test_links_lead_to_files_and_headings():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists() or target == "gallery/index.rst", (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
