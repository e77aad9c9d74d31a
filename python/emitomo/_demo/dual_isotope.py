"""The MI-PET study: normalisation, two rod phantoms and a mouse, from events to pictures."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from emitomo._core.errors import EmitomoWarning
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.progress import progress_bar
from emitomo._core.regions import region_table
from emitomo._dual.normalisation import DualIsotopeNormalisation
from emitomo._dual.rates import RateCorrection
from emitomo._dual.scan import DualIsotopeScan, recorded_rates
from emitomo._dual.separation import bed_weights, separate_tracers
from emitomo._io.tables.writer import write_table
from emitomo._plot.figures import save_figure
from emitomo._plot.rod_study import count_rates, projections, rod_profiles
from emitomo._plot.tracers import overlay
from emitomo._recon.em import osem

from . import mi_pet_scans as scans

_WAYS: dict[str, Any] = {
    "uncorrected": {"method": "image", "rate_index": "none"},
    "image": {"method": "image"},
    "sinogram": {"method": "sinogram"},
    "joint": {"method": "joint"},
}
_TITLES = {
    "doubles": "Doubles (A and B)",
    "triples": "Triples (B)",
    "uncorrected": "A, with no rate correction",
    "image": "A, by image subtraction",
    "sinogram": "A, by sinogram subtraction",
    "joint": "A, by the joint method",
}
# The paper's numbers for a picture and for its profiles, with the phantom and the panels.
_ROD_FIGURES = (
    (6, 7, "Sc-44m", ("doubles", "triples", "uncorrected")),
    (8, 9, "Sc-44m", ("image", "sinogram", "joint")),
    (10, 11, "Na-22", ("doubles", "triples", "sinogram", "joint")),
)
_MOUSE_GRID = Grid.centred((30, 30, 73), scans.GRID.voxel_mm)
_ROD_SECONDS, _CYLINDER_SECONDS, _BED_SECONDS = 600, 7000, 300


def run(folder: Path, threads: int | None, progress: bool, comm: Any) -> dict[str, Any]:
    running, began = {"threads": threads, "comm": comm}, time.perf_counter()
    leads = comm is None or comm.rank == 0
    with progress_bar("Scans", 4, show=progress and leads) as advance:
        series = scans.decay_series(seed=10)
        rates = RateCorrection.from_scans(series)
        terms = {"rates": rates, "detectors": scans.detectors(rates.doubles_dead_time_s, seed=1)}
        advance()
        normalisations, rods, images = {}, {}, {}
        for seed, (isotope, kbq) in enumerate(scans.CYLINDER_KBQ.items(), 2):
            cylinder = scans.cylinder(isotope, kbq, seconds=_CYLINDER_SECONDS, seed=seed)
            own = DualIsotopeNormalisation.from_cylinders(cylinder, **terms, **running)  # type: ignore[arg-type]
            rods[isotope] = scans.scanned(scans.rods(isotope), seconds=_ROD_SECONDS, seed=20 + seed)
            normalisations[isotope] = own
            images[isotope] = _every_way([rods[isotope]], own, scans.GRID, running)
            advance()
        rod_seconds = time.perf_counter() - began
        beds = [
            scans.scanned(
                scans.mouse(),
                seconds=_BED_SECONDS,
                start_seconds=n * _BED_SECONDS,
                bed_mm=z,
                seed=n,
            )
            for n, z in enumerate(scans.BEDS_MM)
        ]
        mouse = _every_way(beds, normalisations["Sc-44m"], _MOUSE_GRID, running)
        advance()
    if not leads:
        return {}

    marks = {f"{name} cylinder": own.gammas[0].rates_cps for name, own in normalisations.items()}
    marks |= {f"{name} rods": recorded_rates(scan) for name, scan in rods.items()}
    triples_cps = {name: pair[1] for name, pair in marks.items() if pair}
    figure = count_rates(series, rates, triples_cps)
    save_figure(figure, folder / "figure-5.png")
    _draw_rods(images, folder)
    rods["Sc-44m"].save(folder)
    normalisations["Sc-44m"].save(folder / "normalisation.npz")
    return {
        "dead_times_us": [1e6 * rates.doubles_dead_time_s, 1e6 * rates.triples_dead_time_s],
        "F-18 recovered in rods 1, 2, 3": {
            isotope: {way: _recovery(own[way], isotope) for way in _WAYS}
            for isotope, own in images.items()
        },
        "mouse_kBq": _report_mouse(mouse, folder),
        "rod_study_seconds": rod_seconds,
        "pictures": str(folder),
    }


def _every_way(
    beds: Sequence[DualIsotopeScan],
    normalisation: DualIsotopeNormalisation,
    grid: Grid,
    running: dict[str, Any],
) -> dict[str, Image]:
    """Tracer A by each method, and what it is separated from. 'b' is the joint method's."""
    options = {"grid": grid, "isotopes": ["F-18", normalisation.gammas[0].isotope], **running}
    with warnings.catch_warnings(action="ignore", category=EmitomoWarning):
        # As in the paper, the phantoms count faster than the decay series did.
        tracers = {
            n: separate_tracers(beds, normalisation, **w, **options) for n, w in _WAYS.items()
        }
    as_fluorine = {"isotope": "F-18", "normalisation": normalisation.detectors}
    doubles = sum(
        osem(bed.doubles.replace(**as_fluorine), grid=grid, iterations=4, subsets=4, **running).data
        * weight
        for bed, weight in zip(beds, bed_weights(beds, grid), strict=True)
    )
    return {name: each["a"] for name, each in tracers.items()} | {
        "doubles": Image(doubles, grid, unit="Bq/mL"),
        "triples": tracers["uncorrected"]["b"],
        "b": tracers["joint"]["b"],
    }


def _recovery(image: Image, isotope: str) -> list[float]:
    truth = scans.rods(isotope)["F-18"].shapes[0].value
    return (scans.rod_means(image, 15).mean(axis=1) / truth).round(3).tolist()


def _draw_rods(images: dict[str, dict[str, Image]], folder: Path) -> None:
    heights = scans.GRID.coordinates()[2].ravel()
    for picture, profiles, isotope, names in _ROD_FIGURES:
        chosen = {_TITLES[name]: images[isotope][name] for name in names}
        means = {title: scans.rod_means(image) for title, image in chosen.items()}
        save_figure(projections(chosen), folder / f"figure-{picture}.png")
        save_figure(rod_profiles(heights, means), folder / f"figure-{profiles}.png")


def _report_mouse(images: dict[str, Image], folder: Path) -> dict[str, Any]:
    chosen = {_TITLES[name]: images[name] for name in ("doubles", "triples", "sinogram", "joint")}
    save_figure(projections(chosen, cut=1), folder / "figure-12.png")
    pair = {"F-18": images["joint"], "Sc-44m": images["b"]}
    overlay({name: each.smoothed(2) for name, each in pair.items()}, folder / "mouse.png")
    truths = {
        f"true {letter}": Image(phantom.image(_MOUSE_GRID), _MOUSE_GRID, unit="Bq/mL")
        for letter, phantom in zip("ab", scans.mouse().values(), strict=True)
    }
    labels, names = scans.organ_labels(_MOUSE_GRID), dict(enumerate(scans.ORGANS, 1))
    organs: dict[str, Any] = {name: {} for name in scans.ORGANS}
    for row in region_table({n: images[n] for n in (*_TITLES, "b")} | truths, labels, names=names):
        organs[row["region"]][row["image"]] = round(row["kbq"], 1)
    write_table([{"organ": name} | row for name, row in organs.items()], folder / "table-2.tsv")
    return {name: {key: row[key] for key in ("true a", *_WAYS)} for name, row in organs.items()}
