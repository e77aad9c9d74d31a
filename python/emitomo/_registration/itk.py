"""Mutual information and deformation, by SimpleITK. Its coordinates are ours."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import InputError, import_extra
from emitomo._core.grid import Grid
from emitomo._core.image import Image

from .linear import Head
from .transform import Deformation, Transform, Warp, apply_to_columns, points_of

# Each level's voxel as a share of the head's size, and its iterations.
_DEMONS_LEVELS = ((1 / 14, 60), (1 / 28, 40))
_STIFFNESS_VOXELS = 1.3


@contextmanager
def _simple_itk() -> Iterator[Any]:
    itk = import_extra("SimpleITK", "activation")
    itk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        yield itk
    except RuntimeError as error:
        raise InputError(f"the registration failed: {str(error).rpartition('): ')[2]}") from None


def _as_itk(itk: Any, data: Floats | Doubles, grid: Grid) -> Any:
    image = itk.GetImageFromArray(data.T, isVector=data.ndim == 4)
    image.SetSpacing(grid.voxel_mm)
    image.SetOrigin(grid.affine[:3, 3].tolist())
    image.SetDirection((grid.affine[:3, :3] / grid.voxel_mm).ravel().tolist())
    return image


def _coarse(head: Head, share: float) -> Grid:
    voxel = np.maximum(head.grid.voxel_mm, share * head.size_mm)
    shape = np.maximum(np.rint(np.multiply(head.grid.shape, head.grid.voxel_mm) / voxel), 4)
    steps = head.grid.shape / shape
    scale = np.diag([*steps, 1])
    scale[:3, 3] = (steps - 1) / 2
    return Grid(shape.astype(int).tolist(), head.grid.affine @ scale)


def fit_information(image: Head, reference: Head, count: int, *, in_place: bool = False) -> Doubles:
    """The matrix with the most mutual information, sought from the heads' centres or in place."""

    def reduced(head: Head) -> Any:
        grid = _coarse(head, 1 / 50)
        return _as_itk(
            itk, Image(head.blurred(head.size_mm / 30), head.grid).resampled(grid).data, grid
        )

    def measured(head: Head) -> Any:
        margin_mm, points = head.size_mm / 30, points_of(head.grid)
        inside = (head.field.depth_mm(points) > margin_mm).reshape(head.grid.shape)
        return _as_itk(itk, inside.astype(np.float32), head.grid) > 0

    with _simple_itk() as itk:
        kinds = {
            6: itk.Euler3DTransform,
            9: itk.ScaleVersor3DTransform,
            12: lambda: itk.AffineTransform(3),
        }
        transform, method = kinds[count](), itk.ImageRegistrationMethod()
        transform.SetCenter(reference.centre_mm.tolist())
        if not in_place:
            transform.SetTranslation((image.centre_mm - reference.centre_mm).tolist())
        method.SetInitialTransform(transform, inPlace=True)
        method.SetMetricAsMattesMutualInformation(48)
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentagePerLevel([1.0, 0.5, 0.2], 1)
        if reference.field.cut:
            method.SetMetricFixedMask(measured(reference))
        if image.field.cut:
            method.SetMetricMovingMask(measured(image))
        method.SetInterpolator(itk.sitkLinear)
        step = reference.size_mm / 50
        method.SetOptimizerAsRegularStepGradientDescent(step, step / 300, 150, 0.6, 1e-9)
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetShrinkFactorsPerLevel([4, 2, 1])
        method.SetSmoothingSigmasPerLevel([2 * step, step, 0])
        method.Execute(reduced(reference), reduced(image))
        corners = np.array([transform.TransformPoint(each) for each in np.eye(4, 3).tolist()])
    return np.vstack([np.column_stack([*(corners[:3] - corners[3]), corners[3]]), [0, 0, 0, 1]])


def fit_warp(image: Head, reference: Head, linear: Transform) -> Transform:
    """By diffeomorphic demons. Where the image has no data, nothing pulls."""
    field = None
    with _simple_itk() as itk:
        for share, iterations in _DEMONS_LEVELS:
            grid, blur = _coarse(reference, share), 1.5 * share * reference.size_mm
            fixed = Image(reference.blurred(blur), reference.grid).resampled(grid).data
            moving = linear.resample(
                Image(image.blurred(blur), image.grid), grid, outside=np.nan
            ).data
            points = points_of(grid)
            depths = (
                reference.field.depth_mm(points),
                image.field.depth_mm(apply_to_columns(linear, points)),
            )
            moving[np.minimum(*depths).reshape(grid.shape) < 0] = np.nan
            both = (fixed > 0.5) & (moving > 0.5)
            if not both.any():
                raise InputError("the images hardly overlap, so they cannot be aligned")
            moving = np.where(
                np.isnan(moving), fixed, moving * (fixed[both].sum() / moving[both].sum())
            )
            demons = itk.DiffeomorphicDemonsRegistrationFilter()
            demons.SetNumberOfIterations(iterations)
            demons.SetMaximumRMSError(0)
            demons.SetStandardDeviations(_STIFFNESS_VOXELS)
            demons.SetIntensityDifferenceThreshold(0.01)
            images = [_as_itk(itk, each, grid) for each in (fixed, moving)]
            if field is not None:
                images.append(itk.Resample(field, images[0], useNearestNeighborExtrapolator=True))
            field = demons.Execute(*images)
        shifts = np.ascontiguousarray(itk.GetArrayFromImage(field).T, np.float32)
    return linear @ Deformation(Warp(grid, shifts))
