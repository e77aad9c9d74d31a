"""The one-page report of an activation study."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from emitomo._activation.results import CORRECTED, PEAK_COLUMNS, ActivationMaps
from emitomo._core.errors import warn
from emitomo._io.output import staged
from emitomo._io.tables.writer import write_table

from .figures import A4_INCHES, save_figure, write_notes
from .planes import AXES, CUTS, draw_plane, mark_sides, place_of

_LISTED_PEAKS = 8


def save_activation(maps: ActivationMaps, folder: str | os.PathLike[str]) -> None:
    folder = Path(folder)
    tables = {"motion": maps.motion, "regions": maps.regions, "region-means": maps.region_means}
    with staged(folder) as staging:
        for name, image in maps.images.items():
            image.save(folder / f"{name}.nii.gz")
        write_table(maps.peaks, folder / "peaks.tsv", columns=PEAK_COLUMNS)
        for name, rows in tables.items():
            if rows:
                write_table(rows, folder / f"{name}.tsv")
        optional = {f"{name}.tsv": bool(rows) for name, rows in tables.items()}
        optional |= {f"{n}.nii.gz": n in maps.images for n in ("p-cluster", "tfce", "p-tfce")}
        if stale := [
            name for name, made in optional.items() if not made and (folder / name).exists()
        ]:
            warn(f"{folder} still holds {' and '.join(stale)} of an earlier analysis")
        staging.write_json(folder / "record.json", maps.record)
        save_figure(report(maps), folder / "report.png")


def report(maps: ActivationMaps) -> Figure:
    figure: Any = Figure(figsize=A4_INCHES, layout="constrained")
    figure.suptitle(f"Activation: {maps.record['contrast'][:80]}", parse_math=False)
    views, peaks, motion, notes = figure.subfigures(4, 1, height_ratios=(5, 1.7, 2, 1.4))
    _draw_views(views, maps)
    keys = [key for key in next(iter(maps.peaks), ()) if key != "cluster"]
    lines = ["".join(f"{key:>{max(len(key), 8) + 2}}" for key in keys)]
    for peak in maps.peaks[:_LISTED_PEAKS]:
        lines.append("".join(f"{peak[key]:{max(len(key), 8) + 2}.4g}" for key in keys))
    nothing = f"No voxel or cluster has a corrected p below {maps.record['alpha']:g}."
    text = "\n".join(lines) if maps.peaks else nothing
    peaks.text(0.02, 0.9, text, family="monospace", size=7, va="top")
    if maps.motion:
        _draw_motion(motion, maps.motion)
    write_notes(notes, _facts(maps.record, _corrected_maps(maps)), maps.record["warnings"])
    return figure


def _corrected_maps(maps: ActivationMaps) -> list[str]:
    return [name for key in CORRECTED if (name := key.replace("_", "-")) in maps.images]


def _draw_views(figure: Any, maps: ActivationMaps) -> None:
    """A glass brain, above sections through the highest voxel. Both show what is significant."""
    turned = {name: image.reoriented(AXES) for name, image in maps.images.items()}
    grid, statistic, inside = turned["mask"].grid, turned["statistic"].data, turned["mask"].data > 0
    corrected = [turned[name].data for name in _corrected_maps(maps)]
    shown = np.where(np.min(corrected, axis=0) < np.float32(maps.record["alpha"]), statistic, 0)
    signed, known = _has_two_sides(maps.record), maps.record["left_and_right"] == "known"
    heights = np.abs(statistic) if signed else statistic
    top = np.unravel_index(np.where(inside, heights, -np.inf).argmax(), grid.shape)
    most = max(heights[top], 1)
    scale = {"vmin": -most * signed, "vmax": most, "cmap": "coolwarm" if signed else "autumn"}
    mean = np.nan_to_num(turned["mean"].data)
    grey = {"cmap": "gray", "vmin": mean.min(), "vmax": mean.max()}
    panels = figure.subplots(2, 3)
    for (glass, section), (cut, name) in zip(panels.T, CUTS.items(), strict=True):
        draw_plane(
            glass, inside.sum(cut), grid, cut, cmap="Greys", vmin=0, vmax=5 * inside.sum(cut).max()
        )
        draw_plane(section, mean.take(top[cut], cut), grid, cut, **grey)
        through = np.where(shown.max(cut) >= -shown.min(cut), shown.max(cut), shown.min(cut))
        for panel, plane in ((glass, through), (section, shown.take(top[cut], cut))):
            drawn = draw_plane(panel, np.ma.masked_equal(plane, 0), grid, cut, **scale)
            mark_sides(panel, cut, known=known)
            panel.tick_params(labelsize=7)
        glass.set_title(f"{name}, glass brain", size=9)
        section.set_title(place_of(grid, cut, int(top[cut]), known=known), size=9)
    figure.colorbar(drawn, ax=panels, shrink=0.6, label=maps["statistic"].unit)


def _draw_motion(figure: Any, rows: list[dict[str, Any]]) -> None:
    for panel, unit in zip(figure.subplots(1, 2), ("mm", "deg"), strict=True):
        for axis in "xyz":
            values = [row[f"{axis}_{unit}"] for row in rows]
            panel.plot(range(1, len(rows) + 1), values, ".", markersize=3, label=axis)
        panel.set(xlabel="scan", ylabel=f"motion ({unit})")
    panel.legend(fontsize="x-small", ncols=3)


def _has_two_sides(record: dict[str, Any]) -> bool:
    return bool(record["two_sided"] and record["tested_columns"] == 1)


def _facts(record: dict[str, Any], coloured: list[str]) -> list[str]:
    sides = " and two-sided" if _has_two_sides(record) else " and one-sided"
    places = "The peaks' x, y and z grow to the right, the front and the top."
    if record["left_and_right"] != "known":
        places = "Left and right are unknown, as the files do not say, and so is the sign of x."
    return [
        "Scans: {scans}. Subjects: {subjects}. Tested at the level of {level} in {voxels} voxels, "
        "with {degrees_of_freedom} degrees of freedom.".format(**record),
        f"{'All' if record['exact'] else 'A random'} {record['relabellings']} relabellings put "
        f"p < {record['alpha']:g}, corrected{sides * (record['tested_columns'] == 1)}, above "
        f"{record['critical_statistic']:.2f}.",
        f"Voxels are coloured where {' or '.join(coloured)} is below {record['alpha']:g}.",
        f"Covariates: {', '.join(record['covariates']) or 'none'}.",
        f"Realignment: {record['realignment'] or 'none'}.",
        f"Normalisation: {record['normalisation'] or 'none'}.",
        f"Smoothing: {np.ravel(record['smooth_mm']).tolist()} mm. Global: {record['global']}.",
        places,
    ]
