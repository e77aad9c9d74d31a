"""An activation study, from its scans to its corrected maps."""

import time
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, noted, require_kind, warn
from emitomo._core.image import SIDES_ASSUMED, Image

from .adjusted import adjust, along_indices, place
from .contrast import Contrast
from .design import Design, scans_by_subject, score_values, squeezed
from .inference import infer
from .model import build_model
from .results import ActivationMaps, Rows, maps_and_peaks, region_means, region_tables
from .scaling import Scaling
from .settings import Settings, review_covariates
from .signed import are_signed, without_outer_zeros
from .variance import MaskedGaussian


class _NotGiven(str):
    """A default that can be told from the same word given on purpose."""

    __slots__ = ()


_AS_THE_IMAGES_NEED = _NotGiven("proportional")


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
    threshold: float | None = None,
    relative_threshold: float | None = None,
    global_normalisation: str = _AS_THE_IMAGES_NEED,
    global_values: str | Sequence[float] = "mask",
    grand_mean: float | None = None,
    covariates: Sequence[str] = (),
    covariate_method: str = "draper-stoneman",
    seed_region: Image | None = None,
    level: str | None = None,
    two_sided: bool = False,
    variance_smoothing_mm: ArrayLike = 0.0,
    variance_kernel: str = "gaussian",
    cluster_threshold: float | None = None,
    cluster_p: float | None = None,
    cluster_statistic: str = "size",
    tfce: bool = False,
    alpha: float = 0.05,
    permutations: int = 5000,
    seed: int = 0,
    regions: Image | None = None,
    threads: int | None = None,
) -> ActivationMaps:
    """Find where the brain responds to a task, by a permutation test at each voxel.

    The scans are realigned, normalised, smoothed and scaled as the arguments say. The test then
    finds where a contrast is above zero, or where it differs from zero.

    Args:
        design: The scans or the contrast images, as a `Design`.
        contrast: What to test, such as 'task - rest', 'patients - controls', '-score' or 'seed'.
            One name alone, or 'mean', tests contrast images against zero. Several contrasts with
            commas between them, or 'condition' or 'group', make an F test.
        realign: Whether to align each subject's scans with the first. Contrast images are never
            moved.
        cost: The measure of mismatch for that alignment, as for `realign`.
        template: An image to normalise the brains to, or 'mean' for the study's own. By default
            they are not normalised.
        model: The kind of transform to the template, as for `normalise`.
        smooth_mm: The FWHM in mm of the Gaussian that smooths the scans, as one value or one for
            each of the patient's x, y and z.
        mask: An image that is positive in the voxels to test. By default they are those of the
            brain. With a threshold or with contrast images, they are all that have a value.
        threshold: Test only the voxels that are above this value in every scan, after the scaling.
        relative_threshold: The same, as a fraction of each scan's global value, such as 0.8.
        global_normalisation: How to allow for each scan's global value, which is 'none',
            'proportional' or 'ancova'. For contrast images the default is 'none'.
        global_values: What the global values are. Give 'mask' for the mean in the mask, 'spm' for
            SPM's mean, the name of a score, or a number for each scan.
        grand_mean: Scale the scans so that their global values have this mean. By default only
            'proportional' scales them, to 50.
        covariates: The names of scores, or 'condition' or 'group', to add to the model.
        covariate_method: 'draper-stoneman' leaves the covariates with their scans, as SnPM does.
            'freedman-lane' shuffles their residuals, which is safer if they go with the effect.
        seed_region: An image that is positive in a region, whose mean in each scan becomes the
            score 'seed'.
        level: 'scans' fits all scans, with an effect for each subject. 'subjects' tests one summary
            of each subject, and so speaks for their population. By default it is 'scans', unless
            the contrast is across subjects or tests contrast images.
        two_sided: Whether to test for a decrease too.
        variance_smoothing_mm: The FWHM in mm with which to smooth the variance, for a pseudo-t. It
            is given as `smooth_mm` is.
        variance_kernel: 'gaussian', or 'spm' for the slightly wider kernel that SnPM uses.
        cluster_threshold: The value of the statistic above which voxels form clusters, which are
            then tested.
        cluster_p: That threshold as an uncorrected p-value, such as 0.001.
        cluster_statistic: What to test of each cluster, 'size' or 'mass'.
        tfce: Whether also to test the threshold-free cluster enhancement (TFCE) of the statistic.
        alpha: The corrected p-value below which a peak is listed.
        permutations: The number of relabellings to draw. If no more than this exist, all are used.
        seed: The seed of the relabellings that are drawn at random.
        regions: An image of labels. The means of its regions are tested too.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.

    Returns:
        An `ActivationMaps`, with the statistic, the p-values and a table of the peaks.

    Example:
        >>> design = emitomo.read_design("design.tsv")
        >>> maps = emitomo.activation(design, "task - rest", realign=False)
        >>> len(maps.peaks) > 0
        True
    """
    began = time.perf_counter()
    require_kind(design, Design, "design")
    clusters = cluster_threshold, cluster_p, cluster_statistic, bool(tfce)
    settings = Settings(permutations, seed, alpha, bool(two_sided), variance_kernel, *clusters)
    scaling = Scaling(
        global_normalisation, global_values, grand_mean, threshold, relative_threshold
    )
    scaling.check(design)
    measured = ["seed"] * (seed_region is not None)
    measured += ["global"] * (global_normalisation == "ancova")
    tested = Contrast.parse(contrast, design, [*design.scores, *measured])
    nuisance, scores = _scores(design, tested, covariates, measured)
    fit = partial(build_model, design, tested, scores, nuisance, level, covariate_method)
    settings.require_enough(fit())  # so that a faulty design fails before the long work

    record: dict[str, Any] = {"contrast": contrast}
    with noted(record):
        assumed = any(image.record.get(SIDES_ASSUMED) for image in design.images)
        if signed := _holds_contrast_images(design, tested, scaling, mask, template):
            images, realign = [without_outer_zeros(each) for each in design.images], False
            design = copy(design)
            design.images = images
            if global_normalisation is _AS_THE_IMAGES_NEED:
                scaling = replace(scaling, global_normalisation="none")
        if seed_region is not None and "seed" not in [*nuisance, *tested.scores]:
            warn("`seed_region` has no effect, as neither contrast nor covariates name 'seed'")
        if scaling.global_normalisation != "proportional":
            _warn_of_mixed_units(design)
        if not realign and cost != "woods":
            warn(
                "`cost` has no effect "
                + ("on contrast images" if signed else "with `realign=False`")
            )
        if template is None and model != "affine":
            warn("`model` has no effect without `template`")
        placement = place(design, cost if realign else None, template, model, threads)
        grid = placement.grid
        widths = along_indices(smooth_mm, "smooth_mm", grid)
        pooling = along_indices(variance_smoothing_mm, "variance_smoothing_mm", grid)
        adjusted = adjust(design, placement, widths, signed, threads)
        scaled = scaling.apply(design, adjusted, mask, signed)
        scans, inside, mean, cut = scaled.scans, scaled.mask, scaled.mean, adjusted.cut
        del adjusted  # and its volumes
        if "global" in measured:
            scores["global"] = scaled.global_values
        if seed_region is not None:
            region = Image(seed_region.data > 0, seed_region.grid)
            scores["seed"] = region_means(region, grid, inside, scans)[1][:, 0]
        fitted, pseudo, prepared = fit(), bool(pooling.any()), time.perf_counter()
        settings.require_enough(fitted)
        settings.warn_of_idle(fitted, pseudo)
        review_covariates(fitted, nuisance, covariate_method)
        labels, bar = (
            fitted.relabelling.draw(permutations, seed),
            settings.threshold(fitted, pseudo),
        )
        test = partial(infer, fitted, labels=labels, two_sided=two_sided, threads=threads)
        spatial, widths = settings.spatial(fitted, inside, bar), pooling / grid.voxel_mm
        smoothing = MaskedGaussian(inside, widths, variance_kernel) if pseudo else None
        found = test(scans, smoothing=smoothing, spatial=spatial)
        if template is None and realign and len(scans_by_subject(design)) > 1:
            warn("with no `template`, the subjects' brains are taken to be in one space already")
    name = "t" if fitted.tested == 1 else "F"
    maps, peaks = maps_and_peaks(found, spatial, grid, inside, "pseudo-" * pseudo + name, alpha)
    record |= {
        "images": "contrast" if signed else "activity",
        "left_and_right": "unknown" if assumed else "known",
        "realignment": cost if realign else None,
        "normalisation": None if template is None else model,
        "smooth_mm": smooth_mm,
        "threshold": threshold,
        "relative_threshold": relative_threshold,
        "global": str(scaling.global_normalisation),
        "global_values": global_values if isinstance(global_values, str) else "given",
        "grand_mean": grand_mean,
        "variance_smoothing_mm": variance_smoothing_mm,
        "covariates": nuisance,
        "covariate_method": covariate_method,
        "level": "scans" if fitted.summary is None else level or "subjects",
        "scans": len(design.images),
        "subjects": len(scans_by_subject(design)),
        "partly_measured": cut,
        "voxels": len(found.statistic),
        "tested_columns": fitted.tested,
        "degrees_of_freedom": fitted.freedom,
        **vars(settings),
        "relabellings": len(labels),
        "exact": len(labels) == fitted.relabelling.count(),
        "critical_statistic": float(np.sort(found.maxima)[-int(np.ceil(alpha * len(labels)))]),
        "cluster_threshold": bar,
        "global_means": scaled.global_values,
        "seconds": {"preparation": prepared - began, "inference": time.perf_counter() - prepared},
    }
    tables: tuple[Rows, Rows] = [], []
    if regions is not None:
        names, values = region_means(regions, grid, inside, scans)
        tables = region_tables(design.names, names, values, test(values), name)
    return ActivationMaps(maps | {"mean": mean}, peaks, placement.motion, *tables, record)


def _scores(
    design: Design, tested: Contrast, covariates: Sequence[str], measured: list[str]
) -> tuple[list[str], dict[str, Doubles]]:
    """The covariates' names, and every score in use, with stand-ins for those to be `measured`."""
    names = [squeezed(n) for n in ([covariates] if isinstance(covariates, str) else covariates)]
    if unknown := [n for n in names if n not in (*design.scores, *measured, "condition", "group")]:
        raise InputError(f"the covariate {unknown[0]!r} is no column of numbers in the design")
    names = list(dict.fromkeys(names + ["global"] * ("global" in measured)))
    used = [n for n in (*names, *tested.scores) if n in design.scores and n not in measured]
    return names, {n: score_values(design, n) for n in used} | {
        name: np.random.default_rng(n).random(len(design.images)) for n, name in enumerate(measured)
    }


def _holds_contrast_images(
    design: Design, tested: Contrast, scaling: Scaling, mask: Image | None, template: Any
) -> bool:
    signed = are_signed(design.images)
    if tested.needs_contrast_images and not any((each.data < 0).any() for each in design.images):
        cause = "a test against zero needs contrast images, and these have no negative value"
        if "condition" in tested.rows and len(set(design.factors["condition"])) > 1:
            raise InputError(f"{cause}; to compare conditions, their weights must add up to zero")
        warn(cause)
    is_open = mask is None or scaling.global_normalisation is _AS_THE_IMAGES_NEED
    if signed and is_open and not tested.needs_contrast_images:
        warn(
            "the images have large negative values, so they are taken as contrast images: not "
            "realigned, and by default neither scaled nor cut down to a brain"
        )
    if (signed := signed or tested.needs_contrast_images) and template is not None:
        warn("contrast images show no anatomy, so their normalisation to `template` is unreliable")
    return signed


def _warn_of_mixed_units(design: Design) -> None:
    units = {image.unit: name for name, image in zip(design.names, design.images, strict=True)}
    if len(units) > 1:
        listed = ", ".join(f"{unit} in {name}" for unit, name in units.items())
        warn(
            f"the scans' units differ ({listed}); `global_normalisation='proportional'` puts "
            "them on one scale"
        )
