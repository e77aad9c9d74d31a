"""The one-page report of an oxygen-15 study."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from emitomo._core.image import Image
from emitomo._io.output import staged
from emitomo._io.tables.writer import write_table
from emitomo._oxygen.blood import decay_statement
from emitomo._oxygen.regional import Measurement
from emitomo._oxygen.result import OxygenMaps, basis_of

from .figures import A4_INCHES, save_figure, write_notes
from .planes import AXES, mark_sides

_SLICES = 5
_COLOURS = {"water": "C0", "oxygen": "C3"}
_TITLES = {"cbf": "CBF", "oef": "OEF", "cmro2": "CMRO$_2$", "cbv": "CBV"}


def save_maps(maps: OxygenMaps, folder: str | os.PathLike[str]) -> None:
    folder = Path(folder)
    with staged(folder) as staging:
        for name, image in {**maps.images, "flags": maps.flags}.items():
            image.save(folder / f"{name}.nii.gz")
        maps.inputs.save(folder / "inputs.tsv")
        if (regions := basis_of(maps).regions) is not None:
            write_table(maps.region_table(regions), folder / "regions.tsv")
        if motion := maps.record.get("motion"):
            write_table(motion, folder / "motion.tsv")
        staging.write_json(folder / "record.json", maps.record)
        save_figure(report(maps), folder / "report.png")


def report(maps: OxygenMaps) -> Figure:
    figure: Any = Figure(figsize=A4_INCHES, layout="constrained")
    scans = basis_of(maps).measurements
    names = [maps.inputs.order if each.name == "dual" else each.name for each in scans]
    figure.suptitle(f"Oxygen-15 study: {', '.join(names) or maps.inputs.order}")
    heights = 2.2 if len(scans) > 1 else 3.4, 1.3 * len(maps.images), 2
    curves, pictures, notes = figure.subfigures(3, 1, height_ratios=heights)
    if len(scans) > 1:
        for panel, scan in zip(curves.subplots(1, len(scans)), scans, strict=True):
            _draw_scan(panel, scan, maps)
        curves.axes[0].set_ylabel(f"{maps.inputs.unit}, corrected for decay", parse_math=False)
    else:
        _draw_curves(curves, maps)
    _draw_maps(pictures, maps)
    write_notes(notes, _facts(maps), maps.record["warnings"])
    return figure


def _draw_scan(panel: Any, scan: Measurement, maps: OxygenMaps) -> None:
    """Its blood, and in grey the frames that were used."""
    (_, seconds), *curves = scan.blood.items()
    for name, values in curves:
        if values.any():
            panel.plot(seconds, values, _COLOURS.get(name, "C2"), linewidth=1, label=name)
    frames, used = scan.scan.frames, scan.used > 0
    panel.axvspan(frames.starts[used][0], frames.ends[used][-1], color="0.9", label="scan")
    if scan.name in ("oxygen", "dual"):
        _draw_plasma(panel, maps)
    panel.set(title=scan.name, xlabel="seconds", ylim=(0, None))
    panel.legend(fontsize="x-small")
    panel.ticklabel_format(axis="y", scilimits=(-2, 3))


def _draw_plasma(panel: Any, maps: OxygenMaps) -> None:
    if plasma := maps.inputs.record.get("plasma"):
        times = np.subtract(plasma["seconds"], maps.record["delay_s"])
        panel.plot(times, plasma["water"], "ko", markersize=4, label="from plasma")


def _draw_curves(figure: Any, maps: OxygenMaps) -> None:
    inputs, record = maps.inputs, maps.record
    panels = figure.subplot_mosaic([["blood", "inputs"], ["blood", "head"]], sharex=True)
    seconds = inputs.seconds - record["delay_s"]
    panels["blood"].plot(
        seconds, inputs.water + inputs.oxygen, ".", markersize=2, label="whole blood"
    )
    if inputs.fitted is not None:
        panels["blood"].plot(seconds, inputs.fitted, linewidth=1, label="fit")
    panels["head"].plot(*record["head"].values(), "k.-", linewidth=1, label="head")
    for name, colour in _COLOURS.items():
        if (values := getattr(inputs, name)).any():
            panels["inputs"].plot(seconds, values, colour, linewidth=1, label=name)
        if window := record.get("windows_s", {}).get(name):
            panels["head"].axvspan(*window, color=colour, alpha=0.15, label=f"{name} window")
    _draw_plasma(panels["inputs"], maps)
    for panel in panels.values():
        panel.legend(fontsize="x-small")
        panel.ticklabel_format(axis="y", scilimits=(-2, 3))
    panels["blood"].set_ylabel(f"{inputs.unit}, corrected for decay", parse_math=False)
    figure.supxlabel("seconds", fontsize="medium")


def _draw_maps(figure: Any, maps: OxygenMaps) -> None:
    """Voxels with no unique solution are cyan."""
    from matplotlib import colormaps
    from scipy.ndimage import binary_closing, binary_fill_holes

    head = Image(maps.head, maps.flags.grid).reoriented(AXES)
    inside, (wide, deep, _) = head.data > 0, head.grid.voxel_mm
    around = binary_fill_holes(binary_closing(inside, iterations=2) | inside)
    x, y, z = np.nonzero(inside)
    chosen = np.quantile(z, np.linspace(0.15, 0.85, _SLICES)).astype(int)
    box = np.s_[x.min() : x.max() + 1, y.min() : y.max() + 1]
    panels = figure.subplots(len(maps.images), 1, squeeze=False)[:, 0]
    for panel, (name, image) in zip(panels, maps.images.items(), strict=True):
        data = image.reoriented(AXES).data
        top = float(np.percentile(np.nan_to_num(data[inside]), 99))
        top = min(1.5 * top, 1) if name == "oef" else top
        shown = np.where(around, data, 0)
        row = np.vstack([np.pad(shown[(*box, k)], 1) for k in chosen]).T
        colours = colormaps["inferno"].with_extremes(bad="cyan")
        drawn = panel.imshow(
            row, colours, origin="lower", vmin=0, vmax=max(top, 1e-9), aspect=deep / wide
        )
        panel.set(xticks=[], yticks=[], ylabel=_TITLES[name])
        figure.colorbar(drawn, ax=panel, aspect=8, pad=0.01, panchor=False).set_label(
            image.unit, size="small", parse_math=False
        )
    known = maps.record.get("left_and_right") != "unknown"
    sides = "The subject's right is on the left." if known else "Left and right are unknown."
    mark_sides(panels[-1], 2, known=known)
    panels[-1].set_xlabel(f"{sides} Cyan has no unique solution.", size=8)


def _facts(maps: OxygenMaps) -> list[str]:
    record, inputs = maps.record, maps.inputs.record
    facts = [
        f"Delay{f' of the {name} scan' * bool(name)} {own['delay_s']:.1f} s, "
        f"{'fitted' if own['delay_fitted'] else 'given'}."
        for name, own in record.get("scans", {"": record}).items()
    ]
    for row in record.get("motion", ()):
        mm, deg = (np.linalg.norm([row[f"{a}_{unit}"] for a in "xyz"]) for unit in ("mm", "deg"))
        facts.append(f"Moved the {row['image'].replace('_', ' ')} by {mm:.1f} mm and {deg:.1f}°.")
    if blood := inputs.get("blood"):
        facts.append(f"The blood curve was {decay_statement(blood)}.")
    if fit := inputs.get("fit"):
        facts.append(f"Separated by the {inputs['method']} fit, RMS {fit['rms_percent']:.1f}%.")
        facts += (
            [f"The curve's noise is {fit['noise_percent']:.1f}%."] if "noise_percent" in fit else []
        )
    if "k_per_min" in inputs and maps.inputs.order != "water":
        facts.append(f"Recirculation k = {inputs['k_per_min']:.4f} /min.")
    medians = (
        f"{name.upper()} {np.median(np.nan_to_num(image.data[maps.head])):.3g}"
        for name, image in maps.images.items()
    )
    counts = (f"{name.replace('_', ' ')}: {n}" for name, n in record["head_voxels"].items() if n)
    return [*facts, f"Medians in the head: {', '.join(medians)}.", f"Voxels: {', '.join(counts)}."]
