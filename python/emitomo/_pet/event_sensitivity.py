"""The sensitivity of list mode: the back-projection of every line that could have counted."""

import math
from collections.abc import Callable

import numpy as np

from emitomo._core.arrays import Floats, Indices
from emitomo._core.grid import affine_along, corner_indices
from emitomo._core.kernel import batches

from .acquisition import PetAcquisition, attenuator, placement_of
from .event_frame import EventFrame
from .kernels import EventKernel, SinogramKernel, Space, back_project_all_pairs
from .layout import SinogramLayout, changed_layout, lors_of, untimed
from .normalisation import crystal_efficiencies
from .scanner import Scanner
from .time_of_flight import TimeOfFlight, window_if_short

_BINS_AT_A_TIME, _PAIRS_AT_A_TIME = 2**24, 2**20
_ONE_VIEW = np.zeros(1, np.intp)


def back_project_all_lines(
    scan: PetAcquisition, frame: EventFrame, space: Space, slab: Floats, first: int
) -> None:
    window = window_if_short(frame.timing, _farthest_from_middle_mm(scan.scanner, space))
    if (layout := frame.all_lines) is not None:
        attenuated = attenuator(scan, layout, space.threads)

        def gains_of(views: Indices) -> Floats:
            return attenuated(frame.detector_gains(layout, views), views)

        _back_project_bins(
            changed_layout(layout, time_of_flight=window), gains_of, space, slab, first
        )
        return
    attenuates = scan.mu is not None and scan.mu.data.any()
    body = placement_of(scan).body(scan.mu, space.threads) if scan.mu and attenuates else None
    if frame.pairs or window:
        _back_project_pairs(scan.scanner, frame.pair_gains, window, body, space, slab, first)
    else:
        crystals = crystal_efficiencies(frame.efficiency, scan.scanner)
        back_project_all_pairs(scan.scanner, crystals, body, space, slab, first)


def _farthest_from_middle_mm(scanner: Scanner, space: Space) -> float:
    """That a voxel can be, along any line. Crystals may lie at several depths."""
    corners = corner_indices(space.grid) @ affine_along(space.grid, space.axes).T
    radius = min(space.radius_mm, np.hypot(*corners.T[:2]).max())
    depths, heights = np.hypot(*scanner.positions_mm.T[:2]), scanner.positions_mm[:, 2]
    return float((radius + np.ptp(depths)) * np.hypot(1, np.ptp(heights) / (2 * depths.min())))


def _back_project_bins(
    layout: SinogramLayout,
    gains_of: Callable[[Indices], Floats],
    space: Space,
    slab: Floats,
    first_plane: int,
) -> None:
    """`gains_of` gives the gains of some views, or one set for them all."""
    kernel, all_views = SinogramKernel(lors_of(layout), space), np.arange(layout.shape[0])
    slab[:] = 0
    for batch in batches(len(all_views), max(1, _BINS_AT_A_TIME // math.prod(layout.shape[1:]))):
        views = all_views[batch]
        gains = np.broadcast_to(gains_of(views), (len(views), *untimed(layout).shape[1:]))
        kernel.add_back(np.ascontiguousarray(gains), views, slab, first_plane)


def _back_project_pairs(
    scanner: Scanner,
    gains_of: Callable[[Indices, Indices], Floats],
    window: TimeOfFlight | None,
    body: tuple[Space, Floats] | None,
    space: Space,
    slab: Floats,
    first_plane: int,
) -> None:
    """For crystals anywhere, if each pair has a gain of its own."""
    everyone, part = np.arange(len(scanner)), np.empty_like(slab)
    slab[:] = 0
    for rows in batches(len(scanner), max(1, _PAIRS_AT_A_TIME // len(scanner))):
        a, b = np.nonzero(everyone[rows, None] > everyone)
        a = a + everyone[rows][0]
        counting = (gains := gains_of(a, b)) > 0
        if not counting.any():
            continue
        pairs = np.column_stack([a[counting], b[counting]]).astype(np.int32).reshape(-1, 1, 2)
        gains = gains[counting].astype(np.float32).reshape(1, -1)
        if body is not None:
            depths = np.empty_like(gains)
            EventKernel(scanner, pairs, body[0]).forward(body[1], _ONE_VIEW, depths, None)
            gains *= np.exp(-depths)
        EventKernel(scanner, pairs, space, window).back(gains, _ONE_VIEW, part, first_plane)
        slab += part
