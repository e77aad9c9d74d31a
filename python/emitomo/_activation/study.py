"""An activation study, from its scans to its corrected maps."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, Floats, Mask, positive_integer, positive_number
from emitomo._core.assignment import immutable
from emitomo._core.errors import InputError, noted, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.machine import require_memory
from emitomo._core.regions import Regions
from emitomo._core.saving import writer_of

from .adjusted import adjust, along_indices, place
from .contrast import Contrast
from .design import Design, scans_by_subject, score_values, squeezed
from .inference import Inference, MaskedGaussian, clusters, infer, share_as_large
from .model import Model, build_model
from .transform import moved

ALPHA = 0.05
PEAK_COLUMNS = ("x_mm", "y_mm", "z_mm", "statistic", "p_fwe", "p_fdr", "p_uncorrected")
_GLOBALS = ("none", "proportional", "ancova")
_GRAND_MEAN, _PEAKS_APART_MM, _MOST_PEAKS = 50.0, 8.0, 1000


@immutable
@dataclass(frozen=True, eq=False)
class ActivationMaps:
    """The result of `activation`. Its p-values are one-sided, and are 1 outside the mask.

    `images` has 'statistic', 'p-fwe', 'p-fdr', 'p-uncorrected', 'mask' and 'mean', and with a
    cluster threshold 'p-cluster'. `peaks` are those with a corrected p below 0.05. They, `motion`,
    `regions` and `region_means` are rows for `write_table`.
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


def activation(
    design: Design,
    contrast: str,
    *,
    realign: bool = True,
    cost: str = "woods",
    template: Image | str | None = None,
    model: str = "affine",
    smooth_mm: ArrayLike = (10, 10, 12),
    mask: Image | None = None,
    global_normalisation: str = "proportional",
    covariates: Sequence[str] = (),
    seed_region: Image | None = None,
    level: str | None = None,
    variance_smoothing_mm: ArrayLike = 0.0,
    cluster_threshold: float | None = None,
    permutations: int = 5000,
    seed: int = 0,
    regions: Image | None = None,
    threads: int | None = None,
) -> ActivationMaps:
    """Find where a contrast is above zero.

    Args:
        design: The scans.
        contrast: Such as 'task - rest', 'patients - controls', '-score' or 'seed'.
        realign: Each subject's scans to the first.
        cost: Of that, as for `realign`.
        template: To normalise to, or 'mean' for the study's own. By default the scans stay put.
        model: Of that, as for `normalise`.
        smooth_mm: A Gaussian's FWHM: one, or one for each of the patient's x, y and z.
        mask: Positive in the voxels to test; by default the brain.
        global_normalisation: For each scan's mean in the mask: 'none', 'proportional' or 'ancova'.
        covariates: Scores, or 'condition' or 'group', to put in the model too.
        seed_region: Positive in a region, whose mean in each scan becomes the score 'seed'.
        level: 'scans' fits all scans with an effect for each subject. 'subjects' tests one
            summary of each, and so speaks for their population. By default it is 'scans', unless
            the contrast is across subjects.
        variance_smoothing_mm: As `smooth_mm`, for a pseudo-t.
        cluster_threshold: The statistic above which voxels form clusters, which are then tested.
        permutations: If there are no more relabellings than this, all are used.
        seed: Of the relabellings that are drawn otherwise.
        regions: Labels, whose means are tested too.
        threads: By default OMP_NUM_THREADS, or else every core.
    """
    began, count = time.perf_counter(), positive_integer(permutations, "permutations")
    if not isinstance(design, Design):
        raise InputError(f"design must be a Design, not {type(design).__name__}")
    if global_normalisation not in _GLOBALS:
        raise InputError(f"global_normalisation must be one of {', '.join(_GLOBALS)}")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}")
    if cluster_threshold is not None:
        positive_number(cluster_threshold, "cluster_threshold")
    measured = ["seed"] * (seed_region is not None) + ["global"] * (
        global_normalisation == "ancova"
    )
    tested = Contrast.parse(contrast, design, [*design.scores, *measured])
    nuisance = [
        squeezed(each) for each in ([covariates] if isinstance(covariates, str) else covariates)
    ]
    if unknown := [
        n for n in nuisance if n not in (*design.scores, *measured, "condition", "group")
    ]:
        raise InputError(f"the covariate {unknown[0]!r} is no column of numbers in the design")
    nuisance = list(dict.fromkeys(nuisance + ["global"] * ("global" in measured)))
    used = [*nuisance, *tested.weights.get("score", ())]
    scores = {n: score_values(design, n) for n in used if n in design.scores and n not in measured}

    # Stand-ins for what the images will give, so that a faulty design fails before the long work.
    scores |= {
        name: np.random.default_rng(n).random(len(design.images)) for n, name in enumerate(measured)
    }
    _require_enough(build_model(design, tested, scores, nuisance, level), count)

    record: dict[str, Any] = {"contrast": contrast, "global": global_normalisation}
    with noted(record):
        if seed_region is not None and "seed" not in used:
            warn("`seed_region` has no effect, as neither contrast nor covariates name 'seed'")
        if global_normalisation != "proportional":
            _warn_of_mixed_units(design)
        if not realign and cost != "woods":
            warn("`cost` has no effect with `realign=False`")
        if template is None and model != "affine":
            warn("`model` has no effect without `template`")
        placement = place(design, cost if realign else None, template, model, threads)
        grid = placement.grid
        widths = along_indices(smooth_mm, "smooth_mm", grid)
        pooling = along_indices(variance_smoothing_mm, "variance_smoothing_mm", grid)
        adjusted = adjust(design, placement, widths, mask, threads)
        scans, inside, mean = adjusted.scans, adjusted.mask, adjusted.mean
        scores["global"] = means = scans.mean(axis=1, dtype=float)
        if global_normalisation == "proportional":
            if means.min() <= 0:
                raise InputError(f"{design.names[means.argmin()]} has no positive mean to scale by")
            scans = scans * (_GRAND_MEAN / means[:, None])
        if seed_region is not None:
            region = Image(seed_region.data > 0, seed_region.grid)
            scores["seed"] = _region_means(region, grid, inside, scans)[1][:, 0]
        fitted, prepared = build_model(design, tested, scores, nuisance, level), time.perf_counter()
        _require_enough(fitted, count)
        labels = fitted.relabelling.draw(count, seed)
        found = infer(
            fitted,
            scans,
            labels,
            mask=inside,
            smoothing=MaskedGaussian(inside, pooling / grid.voxel_mm) if pooling.any() else None,
            cluster_threshold=cluster_threshold,
            threads=threads,
        )
        if template is None and realign and len(scans_by_subject(design)) > 1:
            warn("with no `template`, the subjects' brains are taken to be in one space already")
    images, peaks = _maps(
        found, grid, inside, cluster_threshold, "pseudo-t" if pooling.any() else "t"
    )
    record |= {
        "realignment": cost if realign else None,
        "normalisation": None if template is None else model,
        "smooth_mm": smooth_mm,
        "variance_smoothing_mm": variance_smoothing_mm,
        "covariates": nuisance,
        "level": "scans" if fitted.summary is None else "subjects",
        "scans": len(design.images),
        "subjects": len(scans_by_subject(design)),
        "partly_measured": adjusted.cut,
        "voxels": len(found.statistic),
        "degrees_of_freedom": fitted.freedom,
        "relabellings": len(labels),
        "exact": len(labels) == fitted.relabelling.count(),
        "seed": seed,
        "critical_statistic": float(np.sort(found.maxima)[-int(np.ceil(ALPHA * len(labels)))]),
        "cluster_threshold": cluster_threshold,
        "global_means": means,
        "seconds": {"preparation": prepared - began, "inference": time.perf_counter() - prepared},
    }
    tables: Any = [], []
    if regions is not None:
        names, values = _region_means(regions, grid, inside, scans)
        tables = _region_tables(design, names, values, infer(fitted, values, labels))
    return ActivationMaps(
        images | {"mean": mean}, peaks, placement.motion, tables[0], tables[1], record
    )


def _warn_of_mixed_units(design: Design) -> None:
    units = {image.unit: name for name, image in zip(design.names, design.images, strict=True)}
    if len(units) > 1:
        listed = ", ".join(f"{unit} in {name}" for unit, name in units.items())
        warn(
            f"the scans' units differ ({listed}); `global_normalisation='proportional'` puts "
            "them on one scale"
        )


def _require_enough(model: Model, permutations: int) -> None:
    possible = model.relabelling.count()
    if min(possible, permutations) * ALPHA <= 1:
        cause = (
            "`permutations` asks for"
            if permutations < possible
            else "the design and its blocks allow"
        )
        raise InputError(
            f"too few relabellings to reach p < {ALPHA}: {cause} {min(possible, permutations)}, "
            "and over 20 are needed"
        )
    size = 24 * min(possible, permutations) * len(model.nuisance)
    require_memory(size, f"a list of {permutations} relabellings")


def _region_means(
    labels: Image, grid: Grid, inside: Mask, scans: Floats
) -> tuple[list[str], Doubles]:
    """[scan, region], within the mask."""
    regions = Regions(labels, grid, within=inside)
    own = regions.inside[inside]
    return regions.names, np.array([regions.means_of(each[own]) for each in scans])


def _region_tables(design: Design, names: list[str], values: Doubles, found: Inference) -> Any:
    columns = names, found.statistic.tolist(), found.p_fwe.tolist(), found.p_uncorrected.tolist()
    keys = "region", "t", "p_fwe", "p_uncorrected"
    return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)], [
        {"image": name} | dict(zip(names, row.tolist(), strict=True))
        for name, row in zip(design.names, values, strict=True)
    ]


def _maps(
    found: Inference, grid: Grid, inside: Mask, cluster_threshold: float | None, name: str
) -> tuple[dict[str, Image], list[dict[str, Any]]]:
    from scipy.stats import false_discovery_control

    columns = {"statistic": found.statistic, "p_fwe": found.p_fwe}
    columns |= {
        "p_fdr": false_discovery_control(found.p_uncorrected),
        "p_uncorrected": found.p_uncorrected,
    }
    if cluster_threshold:
        numbers = clusters(inside, found.statistic > cluster_threshold)
        sizes = np.bincount(numbers)[numbers] * (numbers > 0)
        columns |= {"p_cluster": share_as_large(found.largest_clusters, sizes)}
    images = {"mask": Image(inside, grid)}
    for key, values in columns.items():
        volume = np.full(grid.shape, float(key != "statistic"))
        volume[inside] = values
        images[key.replace("_", "-")] = Image(
            volume, grid, unit=name if key == "statistic" else "p"
        )
    if cluster_threshold:
        columns |= {"cluster": numbers, "cluster_ml": sizes * grid.voxel_ml}
    return images, _peaks(columns, grid, inside)


def _peaks(columns: dict[str, Any], grid: Grid, inside: Mask) -> list[dict[str, Any]]:
    from scipy.ndimage import maximum_filter

    volume = np.full(grid.shape, -np.inf)
    volume[inside] = columns["statistic"]
    significant = np.minimum(columns["p_fwe"], columns.get("p_cluster", 1)) < ALPHA - 1e-12
    tops = np.flatnonzero((maximum_filter(volume, 3) == volume)[inside] & significant)
    tops = tops[np.argsort(-columns["statistic"][tops], kind="stable")][:_MOST_PEAKS]
    points, kept = moved(grid.affine, np.argwhere(inside)[tops].T).T, list[int]()
    for number, point in enumerate(points):
        if np.linalg.norm(points[kept] - point, axis=1).min(initial=np.inf) >= _PEAKS_APART_MM:
            kept.append(number)
    return [
        dict(zip(PEAK_COLUMNS, (points[n].round(2) + 0.0).tolist(), strict=False))
        | {key: values[tops[n]].item() for key, values in columns.items()}
        for n in kept
    ]
