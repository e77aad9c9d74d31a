"""How many subsets the counts can bear.

With few counts, OSEM loses activity in three ways. A voxel that one subset's counts miss is zero
for ever; the total follows the noise of the last subset; and a background takes over the counts of
voxels that noise has pushed down.
"""

from collections.abc import Callable

import numpy as np

from emitomo._core.errors import InputError, warn
from emitomo._core.poisson import PoissonModel

TRIAL_UPDATES = 16
_LEAST_SHARE_OF_MLEM = 0.95
# Within all three of these, simulated scans kept over 95% of MLEM's total, and need no trial.
_PLENTY_IN_A_SUBSET = 2500
_PLENTY_THROUGH_A_VOXEL = 1.5
_PLENTY_FOR_EACH_BACKGROUND_RATIO = 10
_SAMPLE_BINS = 2**18


class DefaultSubsets(int):
    """A number that the user did not choose, and that may be lowered."""


def choose_subsets(
    model: PoissonModel, asked: int, trial_total: Callable[[int], float], *, adapt: bool
) -> int:
    """`asked`, unless that loses activity and may be adapted. If it may not, there is a warning.

    `trial_total` is the sum of an image after about `TRIAL_UPDATES` updates with so many subsets.
    """
    if adapt:
        asked = min(asked, len(model.likelihood.counts))
    model.projector.subsets(asked)  # refuses more than there are views
    if model.likelihood.total == 0:
        warn("the scan holds no counts, so the image is zero")
    if (
        model.likelihood.total == 0 or model.likelihood.signed or asked == 1
    ):  # a signed model's steps never reach zero
        return asked
    counts = _number_of_counts(model)
    if _has_plenty(model, counts, asked) and not _has_empty_subset(model, asked):
        return asked
    reference, safe, kept = trial_total(1), asked, {}
    while safe > 1:
        kept[safe] = 0 if _has_empty_subset(model, safe) else trial_total(safe)
        if kept[safe] >= _LEAST_SHARE_OF_MLEM * reference:
            break
        safe //= 2
    if adapt or safe == asked:
        return safe
    advice = f"use {safe} (`subsets={safe}`), with more iterations"
    if _has_empty_subset(model, asked):
        raise InputError(
            f"a subset of the {asked} holds no counts, and would zero the image; {advice}"
        )
    warn(
        f"the counts are too few for {asked} subsets, which lose about "
        f"{1 - kept[asked] / reference:.0%} of the activity; {advice}"
    )
    return asked


def _has_empty_subset(model: PoissonModel, subsets: int) -> bool:
    return not all(
        model.likelihood.view_totals[views].any() for views in model.projector.subsets(subsets)
    )


def _number_of_counts(model: PoissonModel) -> float:
    """The least value of a bin stands for one count, as the data may have been scaled."""
    sample = model.likelihood.counts[:: max(1, model.likelihood.counts.size // _SAMPLE_BINS)]
    if not sample.any():
        sample = model.likelihood.counts
    least = model.division.of_all_shares(float(sample.min(where=sample > 0, initial=np.inf)))
    return model.likelihood.total / min(each or np.inf for each in least)


def _has_plenty(model: PoissonModel, counts: float, subsets: int) -> bool:
    voxels = np.count_nonzero(model.projector.support)
    voxels_on_a_line = 2 * voxels ** (1 / 3)
    through_a_voxel = counts / subsets * voxels_on_a_line / voxels
    background = model.likelihood.background_total
    background_ratio = background / max(
        model.likelihood.total - background, 1e-6 * model.likelihood.total
    )
    return bool(
        counts / subsets >= _PLENTY_IN_A_SUBSET
        and through_a_voxel >= _PLENTY_THROUGH_A_VOXEL
        and through_a_voxel >= _PLENTY_FOR_EACH_BACKGROUND_RATIO * background_ratio
    )
