"""A dual-tracer oxygen-15 study from its blood curve to its maps, and the paper's error studies."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.dynamic import DynamicImage
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.progress import progress_bar
from emitomo._io.blood.curves import read_blood
from emitomo._io.output import staged
from emitomo._io.tables.writer import write_table
from emitomo._oxygen.blood import DECAY_PER_S
from emitomo._oxygen.maps import oxygen_maps
from emitomo._oxygen.separation import ArterialInputs, separate_input
from emitomo._oxygen.signals import washed_out
from emitomo._plot.error_curves import error_curves
from emitomo._plot.figures import save_figure

from . import brain, oxygen_errors
from .oxygen_subjects import FRAMES, SECOND_AT_S, TIMES, sampled, subject, tissue

_GRID = Grid.centred((64, 80, 40), (2.5, 2.5, 3.4), axes="RAS", centre_mm=brain.GRID.centre_mm)
_DELAY_S, _DISPERSION_S, _RESOLUTION_MM, _CONTENT, _DENSITY = 9.0, 4.0, 7.0, 0.19, 1.05


def run(folder: Path, threads: int | None, progress: bool, comm: Any) -> dict[str, Any]:
    if comm is not None and comm.rank > 0:
        return {}
    summary = _study(folder)
    with progress_bar("Error studies", oxygen_errors.STEPS, show=progress) as advance:
        tables = {
            "table 1": oxygen_errors.fitting_intervals(),
            "table 2": oxygen_errors.propagated(),
        }
        advance()
        figures = {
            "figure 4": oxygen_errors.by_dose(advance),
            "figure 5": oxygen_errors.by_noise(advance),
        }
    for name, rows in (tables | figures).items():
        write_table(rows, folder / f"{name.replace(' ', '-')}.tsv")
    for name, rows in tables.items():
        summary[f"{name}, error in %"] = {
            " ".join(list(row.values())[:-2]): f"{row['ours']:>16}   paper {row['paper']}"
            for row in rows
        }
    for name, rows in figures.items():
        setting, paper = next(iter(rows[0])), oxygen_errors.PAPERS_FIGURES[name]
        figure = error_curves(rows, setting, f"In the paper: {paper}")
        save_figure(figure, folder / f"{name.replace(' ', '-')}.png")
        summary[f"{name}, worst bias in %"] = {"paper": paper} | _worst_biases(rows, setting)
    return summary | {"report": str(folder / "report.png")}


def _worst_biases(rows: list[dict[str, Any]], setting: str) -> dict[str, str]:
    worst: dict[str, dict[str, float]] = {}
    for row in rows:
        own = worst.setdefault(f"{setting} {row[setting]:g}", {})
        own[row["method"]] = max(own.get(row["method"], 0), abs(row["bias"]))
    return {key: ", ".join(f"{m} {v:.1f}" for m, v in own.items()) for key, own in worst.items()}


def _truths() -> dict[str, Any]:
    """At the scanner's resolution. On the right, flow is low and extraction makes up for it."""
    grey, white = (each.smoothed(_RESOLUTION_MM).resampled(_GRID).data for each in brain.tissues())
    starved = np.exp(-(brain.blob((42, -8, 14), (24, 36, 28), _GRID) ** 4))
    cbf = (68 * grey + 22 * white) * (1 - 0.5 * starved)
    return {"cbf": cbf, "oef": 0.4 + 0.28 * starved, "cbv": 0.05 * grey + 0.025 * white}


def _save_blood(truth: ArterialInputs, path: Path, random: np.random.Generator) -> None:
    def seen(curve: Any) -> Any:
        late = np.interp(TIMES - _DELAY_S, TIMES, curve, left=0)
        return washed_out(late, 1 / _DISPERSION_S) / _DISPERSION_S

    far = replace(truth, water=seen(truth.water), oxygen=seen(truth.oxygen))
    blood = sampled(far, 0.01, random).corrected()
    keys = {"time": "s", "whole_blood_radioactivity": "kBq/mL"}
    rows = zip(blood.seconds, blood.activity / 1000, strict=True)
    with staged(path) as staging:
        write_table([dict(zip(keys, row, strict=True)) for row in rows], path)
        staging.write_json(path.with_suffix(".json"), {k: {"Units": u} for k, u in keys.items()})


def _study(folder: Path) -> dict[str, Any]:
    random, truths, (inputs, _) = np.random.default_rng(0), _truths(), subject(0, "water-oxygen")
    frames = _DENSITY * tissue(inputs, **truths)
    for number, frame in enumerate(np.moveaxis(frames, 3, 0)):
        variance = (
            2e4 * frame * np.exp(DECAY_PER_S * FRAMES.middles[number]) / FRAMES.seconds[number]
        )
        frame += (
            Image(random.normal(0, np.sqrt(variance.clip(0))), _GRID).smoothed(_RESOLUTION_MM).data
        )
    timing: Any = {"start_seconds": FRAMES.starts, "seconds": FRAMES.seconds}
    image = DynamicImage(
        frames, _GRID, decay_corrected_to_s=0, unit="Bq/mL", isotope="O-15", **timing
    )
    image.save(folder / "sub-01_pet.nii.gz")
    _save_blood(inputs, folder / "sub-01_blood.tsv", random)

    blood = read_blood(folder / "sub-01_blood.tsv").corrected(dispersion_s=_DISPERSION_S)
    found = separate_input(blood, order=inputs.order, second_at_s=SECOND_AT_S)
    inside = truths["cbv"] > 0.02
    shared: dict[str, Any] = {"oxygen_content": _CONTENT, "mask": Image(inside, _GRID)}
    lookup = oxygen_maps(image, found, cbv=Image(truths["cbv"], _GRID), **shared)
    basis = oxygen_maps(image, found, algorithm="basis", **shared)
    lookup.save(folder)
    basis.save(folder / "basis")
    truths["cmro2"] = truths["cbf"] * truths["oef"] * _CONTENT
    summary: dict[str, Any] = {"delay_s, fitted and true": [lookup.record["delay_s"], _DELAY_S]}
    for title, maps in (("look-up", lookup), ("basis functions", basis)):
        summary[f"{title}, median over truth"] = {
            name: round(float(np.nanmedian(each.data[inside] / truths[name][inside])), 3)
            for name, each in maps.images.items()
        }
    return summary
