"""Whether sinograms fit in memory, and coarser ones that would."""

import math
from collections.abc import Iterator

from emitomo._core.arrays import format_shape
from emitomo._core.errors import TooLargeError
from emitomo._core.machine import memory_bytes

from .layout import SinogramLayout, changed_layout, layout_facts, line_shape, untimed
from .time_of_flight import mashings

# For each bin, and for each line.
TO_HOLD, TO_RECONSTRUCT = (4, 4), (11, 12)


def require_room(layout: SinogramLayout, bytes_each: tuple[int, int], purpose: str) -> None:
    """Refuse before anything is read or allocated."""

    def size(of: SinogramLayout, each: tuple[int, int]) -> int:
        return each[0] * math.prod(of.shape) + each[1] * math.prod(line_shape(of))

    if (needed := size(layout, bytes_each)) <= (limit := memory_bytes()):
        return
    costs = max(bytes_each, TO_RECONSTRUCT)
    fitting: dict[str, int] = {}
    for option, value, coarser in _coarser(layout):
        if size(coarser, costs) <= limit:
            fitting.setdefault(option, value)
    if layout.time_of_flight and size(untimed(layout), costs) <= limit:
        fitting["`time_of_flight=False`"] = 0
    ways = " or ".join(option.format(value) for option, value in fitting.items())
    raise TooLargeError(
        f"{purpose} sinograms of {format_shape(layout.shape)} bins needs {needed / 1e9:,.1f} GB of "
        f"memory, and this machine has {limit / 1e9:.1f} GB; "
        + (f"they would fit with {ways}" if ways else "reconstruct the list mode instead")
    )


def _coarser(layout: SinogramLayout) -> Iterator[tuple[str, int, SinogramLayout]]:
    """Each way in turn, from the mildest on, and last the span together with the views."""
    facts, views = layout_facts(layout), layout.shape[0]
    span, most = facts["span"], facts["max_ring_difference"]
    spanned = [
        (wider, changed_layout(layout, segments=None, span=wider, max_ring_difference=most))
        for wider in range(3 * span, 2 * most + 1 + 2 * span, 2 * span)
    ]
    for wider, coarser in spanned:
        yield "`span` {}", wider, coarser
    mashes = [layout.mash * factor for factor in (2, 3, 4) if views % factor == 0]
    for mash in mashes:
        yield "`mash` {}", mash, changed_layout(layout, mash=mash)
    if timing := layout.time_of_flight:
        for factor in mashings(timing)[1:-1]:
            mashed = changed_layout(layout, time_of_flight=timing.mashed(factor))
            yield "`time_of_flight.mashed({})`", factor, mashed
    for mash in mashes[:1]:
        for wider, coarser in spanned:
            yield f"`mash` {mash} and `span` {{}}", wider, changed_layout(coarser, mash=mash)
