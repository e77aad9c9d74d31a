"""From sinograms of one layout to those of a coarser one."""

from collections.abc import Callable

import numpy as np

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import GeometryError

from .layout import SinogramLayout, bin_steps, planes_of_rings, ring_pairs, untimed
from .time_of_flight import mashing_between


def rebinner(old: SinogramLayout, new: SinogramLayout) -> Callable[[Floats], Floats]:
    """A function that adds up counts. Planes and bins that the new layout lacks are dropped.

    Counts without time bins stay without them.
    """
    timing, lines = new.time_of_flight, untimed(new)
    factor = mashing_between(old.time_of_flight, timing) if timing else 0
    in_space = (lambda counts: counts) if untimed(old) == lines else _in_space(untimed(old), lines)

    def rebinned(sinograms: Floats) -> Floats:
        if sinograms.ndim == 3:
            return in_space(sinograms)
        if not factor:
            return in_space(sinograms.sum(axis=1))
        result = np.empty(new.shape, np.float32)
        for time in range(result.shape[1]):
            result[:, time] = in_space(sinograms[:, time * factor :][:, :factor].sum(axis=1))
        return result

    return rebinned


def _in_space(old: SinogramLayout, new: SinogramLayout) -> Callable[[Floats], Floats]:
    from scipy import sparse

    if len(old.scanner) != len(new.scanner) or old.scanner.rings != new.scanner.rings:
        raise GeometryError("the two layouts are of different scanners")
    first, second, planes = ring_pairs(old)
    pairs = np.unique(np.column_stack([planes, planes_of_rings(new)[first, second]]), axis=0)
    if len(pairs) > old.shape[1] or new.mash % old.mash or (old.bin_mm and not new.bin_mm):
        raise GeometryError("these sinograms cannot be split into those of a finer layout")
    sources, targets = pairs[pairs[:, 1] >= 0].T
    ones = np.ones(len(sources), np.float32)
    to_planes = sparse.csr_array((ones, (targets, sources)), (new.shape[1], old.shape[1]))
    old_edges, new_edges = _edges(old), _edges(new)
    below = np.clip((new_edges[:, None] - old_edges[:-1]) / np.diff(old_edges), 0, 1)
    to_bins = sparse.csr_array(np.diff(below, axis=0).round(7).astype(np.float32))

    def rebinned(sinograms: Floats) -> Floats:
        result = np.zeros(new.shape, np.float32)
        for view, sinogram in enumerate(sinograms):
            result[view * old.mash // new.mash] += (to_bins @ (to_planes @ sinogram).T).T
        return result

    return rebinned


def _edges(layout: SinogramLayout) -> Doubles:
    steps = np.append(bin_steps(layout), bin_steps(layout)[-1] + 1) - 0.5
    if layout.bin_mm:
        return steps * layout.bin_mm
    return layout.scanner.radius_mm * np.sin(np.pi * steps / layout.scanner.crystals_per_ring)
