"""Views and planes whose zeros cannot be chance, and so were not measured."""

import numpy as np

from emitomo._core.arrays import Floats, Mask
from emitomo._core.errors import warn

from .layout import SinogramLayout, ring_sums

# So many bins with counts, where one has none. Bins tell this at any scale of the counts.
_FILLED_IN_A_VIEW, _FILLED_IN_A_PLANE = 30, 100


def unmeasured(counts: Floats, layout: SinogramLayout) -> Mask:
    """[view, plane]."""
    filled = np.array([np.count_nonzero(view, axis=1) for view in counts])
    return _blank_views(filled.sum(axis=1))[:, None] | _blank_planes(filled.sum(axis=0), layout)


def _blank_views(filled: Floats) -> Mask:
    """Every view sees all the activity."""
    lit = filled[filled > 0]
    return (filled == 0) & bool(len(lit) >= len(filled) / 4 and np.median(lit) >= _FILLED_IN_A_VIEW)


def _blank_planes(filled: Floats, layout: SinogramLayout) -> Mask:
    """An oblique plane crosses the flattest one that has the same middle, and sees its activity.

    The flattest may lie beyond the activity, so it counts only between two full neighbours.
    """
    middles = np.concatenate([ring_sums(layout, each) for each in layout.segments])
    tilts = np.repeat(np.abs(np.sum(layout.segments, axis=1)), layout.segment_planes)
    segments = np.repeat(np.arange(len(layout.segments)), layout.segment_planes)
    nearby = np.zeros(len(filled))
    nearby[1:-1] = np.minimum(filled[:-2], filled[2:]) * (segments[:-2] == segments[2:])
    for middle in np.unique(middles):
        own = np.flatnonzero(middles == middle)
        flattest, oblique = own[tilts[own] == tilts[own].min()], own[tilts[own] > tilts[own].min()]
        # Steep planes see little of a small source off the axis, and may miss it by chance.
        faintest = filled[own].min(where=filled[own] > 0, initial=_FILLED_IN_A_VIEW)
        nearby[oblique] = filled[flattest].max() * (faintest >= _FILLED_IN_A_VIEW)
        # Between two sources, the oblique planes of that middle are empty too.
        nearby[flattest] *= not oblique.size or filled[oblique].any()
    return (filled == 0) & (nearby >= _FILLED_IN_A_PLANE)


def warn_of_unmeasured(blank: Mask, gains: Floats) -> None:
    """Unless the normalisation says so already, as it does of gaps."""
    live = np.broadcast_to(gains.any(axis=2), blank.shape)
    for axis, name in ((1, "view"), (0, "plane")):
        if (numbers := np.flatnonzero(blank.all(axis=axis) & live.any(axis=axis))).size:
            listed = ", ".join(map(str, numbers[:6])) + ", ..." * (len(numbers) > 6)
            warn(
                f"the sinograms have no counts in {name} {listed} (from 0), which EM takes as not "
                "measured; filtered back-projection may lose activity there"
            )
