"""Whether an attenuation map lies where the activity does."""

import math

import numpy as np

from .arrays import Floats, Mask
from .grid import Grid
from .image import Image

_SAMPLES_A_SIDE, _LEAST_LUNG = 40, 30  # samples
_CHECK = "check the map's position and orientation, or the scanner's (`centre_mm`, `axes`)"
# Shares of the activity. Blur and noise leave less than the first outside the body. Scatter
# leaves some well clear of the skin, but all round it, so that less than the second is lopsided.
_MOST_OUTSIDE, _MOST_TO_ONE_SIDE = 0.35, 0.02
# Of what a first iteration smears all round a body that is off the axis.
_SMEARED_TO_ONE_SIDE = 0.3
# Of the activity within the map's end, what blur may carry far past it, or just past it.
_MOST_FAR_PAST, _MOST_JUST_PAST = 0.1, 0.2


def misplacement(mu: Image, image: Image, tissue_per_mm: float) -> str | None:
    """What is amiss, if anything. `tissue_per_mm` is the map's typical value."""
    image = image.reoriented("LPS")
    steps = [max(1, side // _SAMPLES_A_SIDE) for side in image.grid.shape]
    activity, matter, grid = _sampled(mu, image, steps)
    if not activity.sum() > 0:
        return None
    # Negative values stay, so that the streaks of filtered back-projection cancel.
    if (outside := min(activity[matter == 0].sum() / activity.sum(), 1)) > _MOST_OUTSIDE:
        return f"{outside:.0%} of the activity lies where the attenuation map is empty; {_CHECK}"
    least = 0.1 * tissue_per_mm  # lung has more
    every_slice, matter_there, sliced = _sampled(mu, image, [*steps[:2], 1])
    return (
        _to_one_side(activity, matter > least, grid)
        or _ends_early(every_slice, matter_there > least, sliced)
        or _mirrored(activity, matter / tissue_per_mm)
    )


def _sampled(mu: Image, image: Image, steps: list[int]) -> tuple[Floats, Floats, Grid]:
    """The activity and the map, at every few voxels of the image."""
    activity = image.data[:: steps[0], :: steps[1], :: steps[2]]
    grid = Grid(activity.shape, image.grid.affine @ np.diag([*steps, 1]))
    to_map = np.linalg.solve(mu.grid.affine, grid.affine)
    i, j, k = np.ix_(*map(range, activity.shape))
    indices = np.array([np.rint(a * i + b * j + c * k + d) for a, b, c, d in to_map[:3]], int)
    inside = ((indices >= 0) & (indices < np.reshape(mu.grid.shape, (3, 1, 1, 1)))).all(axis=0)
    matter = np.zeros(activity.shape, np.float32)
    matter[inside] = mu.data[tuple(indices[:, inside])]
    return activity, matter, grid


def _width_mm(body: Mask, grid: Grid) -> float:
    return math.sqrt(body.sum(axis=(0, 1)).max() * grid.voxel_mm[0] * grid.voxel_mm[1])


def _enclosed(body: Mask) -> Mask:
    """What has some of the body on all four sides in its slice. That includes the body's holes."""
    sides = [np.logical_or.accumulate(body, axis) for axis in (0, 1)]
    sides += [np.flip(np.logical_or.accumulate(np.flip(body, axis), axis), axis) for axis in (0, 1)]
    return np.all(sides, axis=0)


def _neighbours(mask: Mask, step: int) -> list[Mask]:
    padded, (nx, ny) = np.pad(mask, [(step, step)] * 2 + [(0, 0)]), mask.shape[:2]
    starts = (0, step), (2 * step, step), (step, 0), (step, 2 * step)
    return [padded[i : i + nx, j : j + ny] for i, j in starts]


def _to_one_side(activity: Floats, body: Mask, grid: Grid) -> str | None:
    if not body.any():
        return None
    # SciPy takes longer to load than many reconstructions take, so plain cases do without it.
    near = np.any([body, *_neighbours(body, 1)], axis=0)
    if np.abs(activity[~near & body.any(axis=(0, 1))]).sum() <= _MOST_TO_ONE_SIDE * activity.sum():
        return None
    from scipy import ndimage

    margin = max(0.06 * _width_mm(body, grid), 1.2 * max(grid.voxel_mm[:2]))
    clear = ndimage.distance_transform_edt(~body, grid.voxel_mm) > margin
    clear &= body.any(axis=(0, 1))
    ends = body.shape[2] // 6  # where activity from beyond the grid piles up
    clear[..., :ends] = clear[..., body.shape[2] - ends :] = False
    for k in np.flatnonzero(clear.any(axis=(0, 1))):  # gas within the body is not outside it
        clear[..., k] &= ~ndimage.binary_fill_holes(body[..., k])
    ways = np.argwhere(clear)[:, :2] - np.argwhere(body)[:, :2].mean(axis=0)
    ways *= grid.voxel_mm[:2]
    ways /= np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1e-9)
    left, back = (activity[clear, None] * ways).sum(axis=0) / activity.sum()
    noise = np.linalg.norm(activity[clear]) / activity.sum()  # few counts make a few hot voxels
    smeared = _SMEARED_TO_ONE_SIDE * activity[clear].sum() / activity.sum()
    if (share := math.hypot(left, back)) <= max(_MOST_TO_ONE_SIDE, 4 * noise, smeared):
        return None
    across, upright = "left" if left > 0 else "right", "back" if back > 0 else "front"
    return (
        f"{share:.0%} of the activity lies where the attenuation map is empty, over {margin:.2g} "
        f"mm from its body and towards the {across if abs(left) > abs(back) else upright}; {_CHECK}"
    )


def _ends_early(activity: Floats, body: Mask, grid: Grid) -> str | None:
    """The body stops short from one slice to the next, and the activity goes on."""
    far = max(3, math.ceil(0.1 * _width_mm(body, grid) / grid.voxel_mm[2]))
    for side, step in (("head", 1), ("feet", -1)):
        values, matter = activity[..., ::step], body[..., ::step]
        areas = matter.sum(axis=(0, 1))
        last = int(np.flatnonzero(areas >= 0.3 * areas.max())[-1])
        if last + 1 == len(areas) or areas[last + 1] > 0.5 * areas[last]:
            continue
        gone = matter[..., last] & ~matter[..., last + 1 : last + 1 + far].any(axis=2)
        profile = values[gone].sum(axis=0)
        probe = min(last + far, len(areas) - 1)
        within = profile[max(last - far, 0) : last + 1].max()
        # A slice with next to no activity says nothing of where the body is.
        level = max(within, 0.1 * profile.max())
        most = _MOST_FAR_PAST if probe > last + 1 else _MOST_JUST_PAST
        if profile[probe] > most * level > 0:
            return (
                f"the attenuation map ends inside the body: the last "
                f"{(len(areas) - 1 - last) * grid.voxel_mm[2]:.3g} mm of the image towards the "
                f"{side} have activity but no attenuation, and so are too low; give a map that "
                "covers them, or check its position"
            )
    return None


def _mirrored(activity: Floats, density: Floats) -> str | None:
    """An outline may look the same mirrored, but then the cold lungs lie opposite the map's."""
    deep = np.all(_neighbours(_enclosed(density > 0.1), 2), axis=0)
    if np.count_nonzero(deep & (density < 0.6)) < _LEAST_LUNG:
        return None
    from scipy import ndimage

    body = ndimage.binary_fill_holes(density > 0.1, np.ones((3, 3, 1)))
    inner = ndimage.binary_erosion(body, np.ones((5, 5, 1)))
    lung, tissue = inner & (density < 0.6), inner & (density > 0.8)
    if not (lung.any() and tissue.any()):
        return None
    smooth = ndimage.gaussian_filter(activity, 0.7)
    if np.median(np.abs(activity - smooth)[tissue]) > 0.35 * np.median(smooth[tissue]):
        return None  # too noisy to tell
    usual = float(np.median(smooth[tissue]))
    if usual <= 0.3 * smooth[tissue].mean():  # a few organs hold it all, and the lungs do not show
        return None
    for axis, sides in enumerate(("left to right", "front to back")):
        places = np.nonzero(inner)[axis]
        opposite = places.min() + places.max() - np.arange(body.shape[axis])
        mapped = lung & tissue.take(opposite, axis, mode="clip")
        mirrored = tissue & lung.take(opposite, axis, mode="clip")
        if min(mapped.sum(), mirrored.sum()) < max(_LEAST_LUNG, 0.01 * inner.sum()):
            continue
        # The wrong map itself dims its own lung somewhat. One that is hot holds a lung tracer.
        there, across = (np.median(smooth[each]) / usual for each in (mapped, mirrored))
        if across < 0.75 * min(there, 0.85) and 0.6 < there < 1.5:
            return f"the attenuation map fits the activity better if mirrored {sides}; {_CHECK}"
    return None
