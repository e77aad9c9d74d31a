"""Realignment within a subject, and normalisation across subjects."""

from collections.abc import Sequence

import numpy as np

from emitomo._core.arrays import Doubles, positive_integer
from emitomo._core.dynamic import DynamicImage, changed
from emitomo._core.errors import InputError, require_kind, warn
from emitomo._core.image import Image
from emitomo._core.threads import in_threads

from .itk import fit_information, fit_warp
from .linear import Head, fit_linear
from .transform import Transform, moved
from .unmeasured import head_level, resample_measured

COSTS = ("woods", "absolute", "sign-changes", "mutual-information")
MODELS = {"rigid": 6, "scaled": 9, "affine": 12, "deformable": 12}
_FAINT_FRAME = 0.1  # of the strongest frame's counts


def _register(image: Image, reference: Head, cost: str, model: str) -> Transform:
    if cost not in COSTS:
        raise InputError(f"cost must be one of {', '.join(COSTS)}, not {cost!r}")
    if model not in MODELS:
        raise InputError(f"model must be one of {', '.join(MODELS)}, not {model!r}")
    head = Head(image)
    if cost != "mutual-information":
        linear = Transform(fit_linear(head, reference, cost, MODELS[model]))
    elif model == "deformable":
        raise InputError("a deformation needs a template of the same kind as the images")
    else:
        linear = Transform(fit_information(head, reference, MODELS[model]))
    return fit_warp(head, reference, linear) if model == "deformable" else linear


def realign(
    images: Sequence[Image],
    reference: Image | None = None,
    *,
    cost: str = "woods",
    markers: int | None = None,
    threads: int | None = None,
) -> list[Transform]:
    """Find the rigid motion of one head between several images.

    Args:
        images: A list of images of the head.
        reference: The image to align them with, by default the first. It may be an MRI, with the
            cost 'mutual-information'.
        cost: The measure of mismatch. It is 'woods' for the variance of the ratio, 'absolute' for
            absolute differences, 'sign-changes' or 'mutual-information'.
        markers: The number of radioactive markers to match, in place of the whole head. They must
            be the hottest spots.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.

    Returns:
        A list with the `Transform` from the reference to each image.

    Example:
        >>> rest, task = emitomo.read_image("rest-1.nii.gz"), emitomo.read_image("task-1.nii.gz")
        >>> (transform,) = emitomo.realign([task], reference=rest)
        >>> aligned = transform.resample(task, rest.grid)
    """
    if isinstance(images, Image):
        raise InputError("images must be a list of images, not one Image")
    if not len(images):
        raise InputError("there are no images to realign")
    head = Head(reference := images[0] if reference is None else reference)
    if markers is not None:
        if cost != "woods":
            warn("the cost has no effect on a match of markers")
        return [
            _by_markers(Head(each), head, positive_integer(markers, "markers")) for each in images
        ]

    def one(image: Image) -> Transform:
        return Transform() if image is reference else _register(image, head, cost, "rigid")

    return in_threads(one, images, threads)


def realign_frames(
    image: DynamicImage,
    reference: Image | None = None,
    *,
    cost: str = "woods",
    threads: int | None = None,
) -> tuple[DynamicImage, list[Transform]]:
    """Correct a dynamic image for the motion of the head between its frames.

    A frame that is too faint to align takes the motion of the nearest one that is not.

    Args:
        image: The frames.
        reference: The image to align them with. By default it is the frame with the most counts.
        cost: The measure of mismatch, as for `realign`.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.

    Returns:
        The moved frames on the reference's grid, and a list with the `Transform` from the reference
        to each original frame.

    Example:
        >>> aligned, transforms = emitomo.realign_frames(emitomo.read_dynamic("frames.nii.gz"))
        >>> len(transforms)
        2
    """
    require_kind(image, DynamicImage, "image")
    counts = np.nansum(image.data, axis=(0, 1, 2), dtype=float) * np.sqrt(image.seconds)
    frames = [image.frame(number) for number in range(len(image))]
    strong = np.flatnonzero(counts >= min(_FAINT_FRAME * counts.max(), counts.max()))
    reference = frames[counts.argmax()] if reference is None else reference
    found = realign([frames[n] for n in strong], reference, cost=cost, threads=threads)
    if len(strong) < len(image):
        warn(f"{len(image) - len(strong)} frames are too faint to align, and follow a neighbour")
    transforms = [found[np.abs(strong - number).argmin()] for number in range(len(image))]
    data = [
        resample_measured(each, t, reference.grid).data
        for t, each in zip(transforms, frames, strict=True)
    ]
    return changed(image, data=np.stack(data, axis=3), grid=reference.grid), transforms


def normalise(
    images: Sequence[Image],
    template: Image | None = None,
    *,
    model: str = "affine",
    cost: str = "absolute",
    threads: int | None = None,
) -> tuple[list[Transform], Image]:
    """Register the brains of several subjects to one template.

    Args:
        images: A list with one image of each brain.
        template: The image whose coordinates become the stereotactic ones. By default it is the
            mean of the images, with their mean size and position, on the grid of the first.
        model: 'rigid', 'scaled' with 9 parameters, 'affine' with 12, or 'deformable'.
        cost: The measure of mismatch, as for `realign`.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.

    Returns:
        A list with the `Transform` from the template to each image, and the template.

    Example:
        >>> brains = [emitomo.read_image(f"rest-{n}.nii.gz") for n in (1, 2)]
        >>> transforms, template = emitomo.normalise(brains)
        >>> normalised = transforms[1].resample(brains[1], template.grid)
    """
    if isinstance(images, Image):
        raise InputError("images must be a list of images, not one Image")

    def onto(target: Image, model: str) -> list[Transform]:
        head = Head(target)
        return in_threads(lambda image: _register(image, head, cost, model), images, threads)

    if not len(images):
        raise InputError("there are no images to normalise")
    if template is None:
        found = onto(images[0], "affine" if model == "deformable" else model)
        # The first brain's own size and shape are taken out, but not its place in the grid.
        middle, centre = np.mean([each.matrix for each in found], axis=0), Head(images[0]).centre_mm
        middle[:3, 3] = centre - middle[:3, :3] @ centre
        back = Transform(np.linalg.inv(middle))
        template = mean_image(images, [each @ back for each in found], images[0])
    return onto(template, model), template


def mean_image(images: Sequence[Image], transforms: Sequence[Transform], like: Image) -> Image:
    """Of those that see each voxel, each scaled to the level of `like`."""
    sums, counts = np.zeros((2, *like.grid.shape))
    level = head_level(like.data)
    for image, transform in zip(images, transforms, strict=True):
        own = resample_measured(image, transform, like.grid, outside=np.nan).data
        sums += np.nan_to_num(own) * (level / head_level(image.data))
        counts += ~np.isnan(own)
    return Image(sums / np.maximum(counts, 1), like.grid, unit=like.unit)


def _by_markers(image: Head, reference: Head, count: int) -> Transform:
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    ours, theirs = _markers(reference, count), _markers(image, count)
    order = linear_sum_assignment(cdist(ours - ours.mean(0), theirs - theirs.mean(0)))[1]
    transform = Transform.from_markers(ours, theirs[order])
    if np.abs(transform(ours) - theirs[order]).max() > max(reference.grid.voxel_mm):
        raise InputError(f"the {count} hottest spots do not move as one; are they all markers?")
    return transform


def _markers(head: Head, count: int) -> Doubles:
    """The centres of the hottest spots, each within half of its own height."""
    from scipy import ndimage

    left, centres = head.data.copy(), []
    for _ in range(count):
        top = np.unravel_index(left.argmax(), left.shape)
        if not left[top] > 0:
            raise InputError(f"an image has fewer than {count} markers")
        labels = ndimage.label(left > left[top] / 2)[0]
        own = labels == labels[top]
        centres.append(ndimage.center_of_mass(own * (left - left[top] / 2)))
        left[ndimage.binary_dilation(own, iterations=3)] = 0
    return moved(head.grid.affine, np.transpose(centres)).T
