"""Regions of interest, from an image of labels or from contours."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Doubles, Floats, Indices
from .contours import StructureSet, structure_coverages
from .coverage import Coverage, label_coverages
from .dynamic import DynamicImage
from .errors import InputError, require_kind, warn
from .exam import Exam, When, exam_of
from .grid import Grid
from .image import Image, named_images
from .isotopes import Isotope
from .suv import suv_values, with_given
from .units import becquerels_per_ml

_MOST_BEYOND = 0.01  # of a region, before its total is in doubt


class Regions:
    """The voxels of a grid that have each label but 0. Labels are taken from the nearest voxel."""

    def __init__(
        self,
        labels: Image | ArrayLike,
        grid: Grid,
        names: Mapping[int, str] | None = None,
        *,
        within: Any = True,
    ) -> None:
        from scipy.ndimage import affine_transform

        if isinstance(labels, np.ndarray) and labels.shape == grid.shape:
            labels = Image(labels, grid)
        if not isinstance(labels, Image) or (np.nan_to_num(labels.data, nan=0.5) % 1).any():
            raise InputError("the regions must be an image of whole numbers")
        matrix = np.linalg.solve(labels.grid.affine, grid.affine)
        matrix[3] = 0, 0, 0, 1
        values = affine_transform(labels.data, matrix, 0, grid.shape, order=0, mode="grid-constant")
        self.inside = (values != 0) & within
        numbers, self._index = np.unique(values[self.inside], return_inverse=True)
        if not numbers.size:
            raise InputError("no region lies within the image")
        self.names = [(names or {}).get(int(n), str(int(n))) for n in numbers]
        self.voxels: Indices = np.bincount(self._index)

    def means(self, data: Floats | Doubles) -> Doubles:
        return self.means_of(data[self.inside])

    def means_of(self, values: Floats | Doubles) -> Doubles:
        """From a value for each voxel that is inside. Those that are NaN are left out."""
        known = ~np.isnan(values)
        sums, counts = (
            np.bincount(self._index, each) for each in (np.where(known, values, 0), known)
        )
        return np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)


def region_curves(
    image: DynamicImage,
    labels: Image | StructureSet | ArrayLike,
    *,
    names: Mapping[int, str] | None = None,
    assume_aligned: bool = False,
) -> list[dict[str, Any]]:
    """Measure the time-activity curve of each region in a dynamic image.

    Args:
        image: The frames.
        labels: An image on any grid with a whole number for each region, or what `read_regions`
            returns.
        names: A mapping from the numbers of the labels to names.
        assume_aligned: Whether to accept a structure set whose DICOM frame of reference is not the
            image's.

    Returns:
        A dictionary for each frame, with 'start_s' and 'duration_s' in seconds, and each region's
        mean in the image's unit. `write_table` can save the list.

    Example:
        >>> frames = emitomo.read_dynamic("frames.nii.gz")
        >>> labels = emitomo.read_regions("labels.nii.gz")
        >>> list(emitomo.region_curves(frames, labels, names={1: "right", 2: "left"})[0])
        ['start_s', 'duration_s', 'right', 'left']
    """
    require_kind(image, DynamicImage, "image")
    if not assume_aligned:
        _require_same_frame(labels, exam_of(image.record), "the image")
    regions = coverages_within(labels, image.grid, names)
    return [
        {"start_s": float(image.start_seconds[n]), "duration_s": float(image.seconds[n])}
        | {each.name: region_statistics(image.data[..., n], each)[0] for each in regions}
        for n in range(len(image))
    ]


def region_table(
    images: Mapping[str, Image] | Sequence[Image] | Image,
    labels: Image | StructureSet | ArrayLike,
    *,
    names: Mapping[int, str] | None = None,
    weight_kg: float | None = None,
    dose_mbq: float | None = None,
    injected_at: When | None = None,
    isotope: str | Isotope | None = None,
    assume_aligned: bool = False,
) -> list[dict[str, Any]]:
    """Measure the volume, mean, standard deviation and maximum of each region.

    A voxel counts by the share of it that lies in the region, and voxels that are NaN are left out.
    The weight, the dose, its time and the isotope override what the images say.

    Args:
        images: One image, a list of images, or a mapping from names to images.
        labels: An image on any grid with a whole number for each region, or what `read_regions`
            returns.
        names: A mapping from the numbers of the labels to names.
        weight_kg: The patient's weight, in kg.
        dose_mbq: The activity at the time of the injection, in MBq.
        injected_at: The time of the injection, such as '2025-03-14T09:30', '09:30' on the day of
            the scan, or '24h' before the image's time zero. It may also be a datetime or a
            timedelta.
        isotope: The radionuclide, as an `Isotope` or a name such as 'F-18'.
        assume_aligned: Whether to accept a structure set whose DICOM frame of reference is not the
            image's.

    Returns:
        A dictionary for each image in each region, with 'image', 'region', 'volume_ml', 'mean',
        'sd', 'max' and 'unit'. An image in Bq/mL also gets its total activity as 'kbq' and 'mbq',
        and 'suv_mean' and 'suv_max' if the weight and the dose are known.

    Example:
        >>> image = emitomo.read_image("image.nii.gz")
        >>> labels = emitomo.read_regions("labels.nii.gz")
        >>> rows = emitomo.region_table(image, labels, names={1: "right", 2: "left"})
        >>> [(row["region"], round(row["volume_ml"])) for row in rows]
        [('right', 1024), ('left', 1024)]
    """
    rows, grid, given = [], None, (weight_kg, dose_mbq, injected_at, isotope)
    wants_suv = any(each is not None for each in given)
    for title, image in named_images(images).items():
        exam, scale = with_given(exam_of(image.record), *given), becquerels_per_ml(image.unit)
        if not assume_aligned:
            _require_same_frame(labels, exam, f"image {title}")
        if image.grid != grid:
            grid, regions = image.grid, _coverages(labels, image.grid, names)
        suvs = suv_values(image, exam, given, title, wanted=wants_suv)
        if scale:
            _warn_if_cut(regions, title)
        for region in (each for each in regions if each.shares.any()):
            mean, sd, most = region_statistics(image.data, region)
            ml = float(region.shares.sum(dtype=float)) * image.grid.voxel_ml
            row = {"image": title, "region": region.name, "volume_ml": ml, "mean": mean}
            row |= {"sd": sd, "unit": image.unit}
            row |= {"kbq": scale * mean * ml / 1e3} if scale else {}
            row |= {"max": most} | ({"mbq": scale * mean * ml / 1e6} if scale else {})
            if suvs is not None:
                row["suv_mean"], _, row["suv_max"] = region_statistics(suvs, region)
            if scale and exam.injection_s is not None:
                row["hours_after_injection"] = 0 - exam.injection_s / 3600
            rows.append(row)
    return rows


def coverages_within(labels: Any, grid: Grid, names: Mapping[int, str] | None) -> list[Coverage]:
    return [each for each in _coverages(labels, grid, names) if each.shares.any()]


def _coverages(labels: Any, grid: Grid, names: Mapping[int, str] | None) -> list[Coverage]:
    if isinstance(labels, np.ndarray) and labels.shape == grid.shape:
        labels = Image(labels, grid)
    if isinstance(labels, StructureSet):
        if names:
            warn("a structure set has names of its own, so `names` is not applied")
        regions = list(structure_coverages(labels, grid))
    elif isinstance(labels, Image):
        regions = list(label_coverages(labels, grid, names))
    else:
        raise InputError("the regions must be an image of whole numbers, or from `read_regions`")
    if not any(each.shares.any() for each in regions):
        raise InputError("no region lies within the image")
    return regions


def region_statistics(data: Floats, region: Coverage) -> tuple[float, float, float]:
    """The mean, the deviation, and the maximum of the voxels that are at least half within."""
    values = data[region.box]
    known = (region.shares > 0) & ~np.isnan(values)
    if not known.any():
        return np.nan, np.nan, np.nan
    values, shares = values[known].astype(float), region.shares[known].astype(float)
    with np.errstate(invalid="ignore"):  # infinite values
        mean = np.average(values, weights=shares)
        variance = np.average((values - mean) ** 2, weights=shares)
    most = values[shares >= min(0.5, shares.max()) - 1e-6].max()
    return float(mean), float(np.sqrt(variance)), float(most)


def _warn_if_cut(regions: list[Coverage], title: str) -> None:
    cut = [f"{each.beyond:.0%} of {each.name!r}" for each in regions if each.beyond > _MOST_BEYOND]
    if cut:
        listed = ", ".join(cut[:6]) + f" and parts of {len(cut) - 6} more" * (len(cut) > 6)
        warn(f"image {title} does not cover {listed}; its table counts only what it covers")


def _require_same_frame(labels: Any, exam: Exam, title: str) -> None:
    if not isinstance(labels, StructureSet):
        return
    frames = {each.frame_of_reference for each in labels.structures} - {None}
    if not frames or not exam.frame_of_reference:
        warn(
            f"{title if frames else 'the structure set'} names no frame of reference, so check "
            "that the contours were drawn in the image's coordinates (`assume_aligned`)"
        )
    elif frames != {exam.frame_of_reference}:
        raise InputError(
            f"the structure set has another frame of reference than {title}, so its contours may "
            "lie elsewhere in the patient (`assume_aligned` overrides)"
        )
