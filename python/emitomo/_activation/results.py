"""The maps and the tables of an activation study."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Mask
from emitomo._core.assignment import immutable
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.regions import Regions
from emitomo._core.saving import writer_of
from emitomo._registration.transform import moved

from .inference import Inference, share_as_large
from .spatial import Clusters, Spatial

PEAK_COLUMNS = ("x_mm", "y_mm", "z_mm", "statistic", "p_fwe", "p_fdr", "p_uncorrected")
CORRECTED = ("p_fwe", "p_cluster", "p_tfce")
_PEAKS_APART_MM, _MOST_PEAKS = 8.0, 1000
Rows = list[dict[str, Any]]


@immutable
@dataclass(frozen=True, eq=False)
class ActivationMaps:
    """The maps and the tables that `activation` returns.

    Each table is a list of rows, which `write_table` can save.

    Attributes:
        images: The maps by name. They are 'statistic', 'p-fwe', 'p-fdr', 'p-uncorrected', 'mask'
            and 'mean'. A cluster threshold adds 'p-cluster', and TFCE adds 'tfce' and 'p-tfce'. The
            p-values are 1 outside the mask.
        peaks: The table of the peaks whose corrected p-value is below `alpha`.
        motion: The table of the motion that realignment found.
        regions: The table of the tests of any regions.
        region_means: The table of those regions' means.
        record: The settings, and any warnings.

    Example:
        >>> design = emitomo.read_design("design.tsv")
        >>> maps = emitomo.activation(design, "task - rest", realign=False)
        >>> maps.images["p-fwe"].save("p-fwe.nii.gz")
        >>> emitomo.write_table(maps.peaks, "peaks.tsv")
    """

    images: dict[str, Image]
    peaks: list[dict[str, Any]]
    motion: list[dict[str, Any]]
    regions: list[dict[str, Any]]
    region_means: list[dict[str, Any]]
    record: dict[str, Any]

    def __getitem__(self, name: str) -> Image:
        return self.images[name]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write each image and each table, record.json and report.png."""
        writer_of("ActivationMaps")(self, folder)


def region_means(
    labels: Image, grid: Grid, inside: Mask, scans: Floats
) -> tuple[list[str], Doubles]:
    """[scan, region], within the mask."""
    regions = Regions(labels, grid, within=inside)
    own = regions.inside[inside]
    return regions.names, np.array([regions.means_of(each[own]) for each in scans])


def region_tables(
    scans: list[str], names: list[str], values: Doubles, found: Inference, statistic: str
) -> tuple[Rows, Rows]:
    columns = names, found.statistic.tolist(), found.p_fwe.tolist(), found.p_uncorrected.tolist()
    keys = "region", statistic, "p_fwe", "p_uncorrected"
    return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)], [
        {"image": name} | dict(zip(names, row.tolist(), strict=True))
        for name, row in zip(scans, values, strict=True)
    ]


def maps_and_peaks(
    found: Inference,
    spatial: Mapping[str, Spatial],
    grid: Grid,
    inside: Mask,
    statistic: str,
    alpha: float,
) -> tuple[dict[str, Image], Rows]:
    from scipy.stats import false_discovery_control

    columns = {"statistic": found.statistic, "p_fwe": found.p_fwe}
    columns |= {
        "p_fdr": false_discovery_control(found.p_uncorrected),
        "p_uncorrected": found.p_uncorrected,
    }
    values = {name: each.values(found.statistic) for name, each in spatial.items()}
    for name, own in values.items():
        columns[f"p_{name}"] = share_as_large(found.spatial_maxima[name], own)
    if "tfce" in values:
        columns["tfce"] = values["tfce"] * np.sign(found.statistic)
    images = {"mask": Image(inside, grid)}
    for key, own in columns.items():
        volume = np.full(grid.shape, float(is_p := key.startswith("p_")))
        volume[inside] = own
        unit = "p" if is_p else statistic if key == "statistic" else "TFCE"
        images[key.replace("_", "-")] = Image(volume, grid, unit=unit)
    if isinstance(clusters := spatial.get("cluster"), Clusters):
        numbers = clusters.numbers(found.statistic)
        sizes = np.bincount(numbers)[numbers] * (numbers > 0)
        columns |= {"cluster": numbers, "cluster_ml": sizes * grid.voxel_ml}
        columns |= {"cluster_mass": values["cluster"]} if clusters.by_mass else {}
    return images, _peaks(columns, found.extremity, grid, inside, alpha)


def _peaks(
    columns: dict[str, Any], heights: Doubles, grid: Grid, inside: Mask, alpha: float
) -> Rows:
    from scipy.ndimage import maximum_filter

    volume = np.full(grid.shape, -np.inf)
    volume[inside] = heights
    significant = np.min([columns[k] for k in CORRECTED if k in columns], axis=0) < alpha - 1e-12
    tops = np.flatnonzero((maximum_filter(volume, 3) == volume)[inside] & significant)
    tops = tops[np.argsort(-heights[tops], kind="stable")][:_MOST_PEAKS]
    points, kept = moved(grid.affine, np.argwhere(inside)[tops].T).T, list[int]()
    for number, point in enumerate(points):
        if np.linalg.norm(points[kept] - point, axis=1).min(initial=np.inf) >= _PEAKS_APART_MM:
            kept.append(number)
    return [
        dict(zip(PEAK_COLUMNS, (points[n].round(2) + 0.0).tolist(), strict=False))
        | {key: values[tops[n]].item() for key, values in columns.items()}
        for n in kept
    ]
