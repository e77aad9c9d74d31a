"""Zeros that mean "not measured": pixels outside the active area, and views that were lost.

A real zero is reached gradually, or from so few counts that chance explains it. These are not.
"""

from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices, Mask

from .exposures import Exposures
from .geometry import SpectGeometry, orbit_views, view_heads

_ENOUGH_COUNTS = 50  # beside a zero, for chance not to explain it
_NARROWEST_EDGE = 5  # pixels; a point source has a narrower one
_FAINTEST_EDGE = 0.02  # of the brightest line; below this, a simulation may have cut off a tail


@dataclass(frozen=True)
class Blanks:
    pixels: Mask  # [head, row, column]
    views: Mask

    def applied(self, maps: Floats, heads: Indices) -> tuple[Floats, Indices]:
        """Efficiencies for each head, with the last map for the blank views."""
        maps = maps * ~self.pixels
        if not self.views.any():
            return maps, heads
        return np.concatenate([maps, 0 * maps[:1]]), np.where(self.views, len(maps), heads)

    def messages(self) -> list[str]:
        found = []
        if self.pixels.any():
            counts = enumerate(self.pixels.sum(axis=(1, 2)), 1)
            listed = " and ".join(f"{count} of head {head}" for head, count in counts if count)
            found.append(
                f"pixels beyond a sharp edge are zero in every view ({listed}); taking them to lie "
                "outside the active area, as not measured (a new `SpectScan` of these counts "
                "keeps them)"
            )
        if self.views.any():
            numbers = (np.flatnonzero(self.views) + 1).tolist()
            listed = ", ".join(map(str, numbers[:12])) + ", ..." * (len(numbers) > 12)
            found.append(
                f"{len(numbers)} blank view(s) ({listed}, counted from 1) lie among views with "
                "counts; taking them as not measured (a new `SpectScan` of these counts keeps them)"
            )
        return found


def find_blanks(counts: Floats, geometry: SpectGeometry, blurs: bool) -> Blanks | None:
    """`blurs` says whether the model has blur, and so cannot explain a sharp edge."""
    exposures = Exposures.of(geometry)
    # Otherwise each row sees a slice of its own, and a blank one does no harm to the rest.
    rows_mix = blurs or float(np.ptp(exposures.aims_mm)) > 1
    heads = view_heads(geometry)
    pixels = np.zeros((heads.max() + 1, *counts.shape[1:]), bool)
    for head, blank in enumerate(pixels):
        own = counts if len(pixels) == 1 else counts[heads == head]
        blank[:] = _outside_active_area(own, rows_mix, curved=not exposures.through_pinholes)
    views = _lost_views(counts, geometry)
    return Blanks(pixels, views) if pixels.any() or views.any() else None


def _one_count(views: Floats) -> float:
    """The value of a single count, in data that may have been rescaled."""
    some = views[:: max(1, len(views) // 8)]
    some = some if some.any() else views
    return float(some[some > 0].min(initial=np.inf))


def _outside_active_area(views: Floats, rows_mix: bool, curved: bool) -> Mask:
    total = views.sum(axis=0).astype(float) / _one_count(views)
    blank, beyond_counts = np.zeros((2, *total.shape), bool)
    sharp_sides = curved_sides = 0
    for turns in range(4) if total.any() else ():  # each side of the detector comes to the top
        sums, marks = np.rot90(total, turns), np.rot90(blank, turns)
        each = np.rot90(views, turns, (1, 2))
        first = int(sums.any(axis=1).argmax())
        straight = first > 0 and _is_straight_edge(sums[first:], each[:, first:], rows_mix)
        marks[:first] |= straight
        cut = _beyond_curved_edge(sums, each, rows_mix) if curved else np.zeros_like(marks)
        marks |= cut
        sharp_sides += straight or bool(cut.any())
        curved_sides += bool(cut.any())
        np.rot90(beyond_counts, turns)[sums.cumsum(axis=0) == 0] = True
    is_round = sharp_sides == 4 and curved_sides > 0
    return np.asarray(beyond_counts if is_round else blank)  # with the corners


def _is_straight_edge(sums: Doubles, views: Floats, rows_mix: bool) -> bool:
    """`sums`, and each of `views`, start at the outermost line with counts."""
    lines = sums.sum(axis=1)
    wide = np.count_nonzero(sums[0]) >= _NARROWEST_EDGE
    # A source off the axis also piles up at the end of its swing, but gets there in few views.
    if len(lines) < 4 or not wide or views[:, 0].any(axis=1).mean() < 0.3:
        return False
    widths = np.count_nonzero(views.any(axis=1), axis=1)
    if np.median(widths[widths > 0]) < _NARROWEST_EDGE:  # a point that sweeps along the edge
        return False
    if _has_halo(sums[1]):  # the outermost pixels may then be only partly active
        lit = lines[0] >= max(_ENOUGH_COUNTS, 0.1 * lines[1])
        return bool(lit and _is_cut(lines[1], lines[2], lines[3], 0))
    return rows_mix and bool(_is_cut(lines[0], lines[1], lines[2], lines.max()))


def _has_halo(line: Doubles) -> bool:
    """Scatter and background, which a camera counts well to the sides of the body."""
    lit = line[line > 0]
    faint = np.count_nonzero(lit < 0.1 * lit.max(initial=0))
    return bool(faint >= max(_NARROWEST_EDGE, 0.25 * len(lit)))


def _is_cut(outer: Doubles, middle: Doubles, inner: Doubles, brightest: float) -> Mask:
    """Whether the trend of three values leads to many counts, where there are none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        fall = np.minimum((outer - np.sqrt(outer)) / middle, 1)
        steady = fall >= 0.8 * np.minimum(middle / inner, 1)
    expected = outer * fall >= max(_ENOUGH_COUNTS, _FAINTEST_EDGE * brightest)
    return np.asarray(steady & expected & (middle > 0) & (inner > 0))


def _beyond_curved_edge(sums: Doubles, views: Floats, rows_mix: bool) -> Mask:
    """A round or clipped active area ends at another row in each column."""
    rows, columns = np.ix_(*map(range, sums.shape))
    first = (sums > 0).argmax(axis=0)
    depths = (np.minimum(first + depth, len(sums) - 1) for depth in range(3))
    outer, middle, inner = (sums[depth, columns[0]] for depth in depths)
    thick = np.count_nonzero(sums, axis=0) >= _NARROWEST_EDGE
    usual = (views[:, first, columns[0]] > 0).mean(axis=0) >= 0.3
    cut = (first > 0) & thick & usual & _is_cut(outer, middle, inner, sums.max())
    # By chance, or at a corner of a phantom, a few columns end as sharply.
    ending = np.count_nonzero((first > 0) & (outer >= _ENOUGH_COUNTS))
    mixes = rows_mix or _has_halo(sums[len(sums) // 2])
    if not mixes or np.count_nonzero(cut) < max(_NARROWEST_EDGE, 0.5 * ending):
        return np.zeros(sums.shape, bool)
    low, high = np.flatnonzero(cut)[[0, -1]]
    return np.asarray((rows < first) & (columns >= low) & (columns <= high))


def _lost_views(counts: Floats, geometry: SpectGeometry) -> Mask:
    totals = counts.sum(axis=(1, 2))
    lost = np.zeros(len(counts), bool)
    if totals.all() or not totals.any():
        return lost
    enough = _ENOUGH_COUNTS / 2 * _one_count(counts)
    for own in orbit_views(geometry):
        views, lit = counts[own], np.flatnonzero(totals[own])
        if not len(lit):
            lost[own] = np.median(totals[totals > 0]) >= enough
            continue
        staying = _stays_in_view(views[lit]) & (totals[own][lit] >= enough)
        for view in np.flatnonzero(totals[own] == 0):
            after = np.searchsorted(lit, view)
            lost[own.start + view] = staying[max(after - 1, 0) : after + 1].all()
    return lost


def _stays_in_view(views: Floats) -> Mask:
    """A source that leaves the field of view is last seen at the edge, or making for it."""
    staying = np.full(len(views), len(views) > 1)
    for other in (1, 2) if len(views) > 1 else ():
        profiles = views.sum(axis=other, dtype=float)
        low, high = np.flatnonzero(profiles.any(axis=0))[[0, -1]]
        if high - low >= _NARROWEST_EDGE:
            middles = profiles @ np.arange(profiles.shape[1]) / profiles.sum(axis=1)
            steps = np.pad(np.abs(np.diff(middles)), 1, mode="edge")
            reach = 2 * np.minimum(steps[:-1], steps[1:]) + (high - low) / 8
            staying &= np.minimum(middles - low, high - middles) > reach
    return staying
