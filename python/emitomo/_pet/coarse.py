"""A small sinogram of a scan's flattest lines, which is enough to tell where the activity is."""

from typing import Any

import numpy as np

from emitomo._core.arrays import Floats, Indices

from .acquisition import TERMS, PetAcquisition, duration_of, live_fraction_of, normalisation_of
from .crystal_pairs import pair_sums, ratio_of
from .events import Events
from .gains import bin_gains, pair_gains
from .layout import SinogramLayout, changed_layout, line_shape
from .list_mode import ListModeScan, frame_of
from .normalisation import Normalisation, crystal_efficiencies
from .scan import PetScan
from .scanner import RingScanner, crystal_pitch_mm, places_around

_STEEPEST, _FEWEST_VIEWS = 0.1, 36  # the first is a line's rise over the ring's diameter
_MOST_AROUND = 192


def coarse_sinograms(scan: PetAcquisition) -> PetScan:
    """With all its terms but the scatter, and without time of flight."""
    scan = scan.without_time_of_flight().replace(scatter=None, blur=False)
    if isinstance(scan, ListModeScan) and not isinstance(scan.scanner, RingScanner):
        return _on_rings(scan)
    assert isinstance(scan.scanner, RingScanner)
    layout = scan.layout if isinstance(scan, PetScan) else SinogramLayout(scan.scanner)
    return scan.sinograms(_flattest(layout))


def _flattest(layout: SinogramLayout) -> SinogramLayout:
    scanner, views = layout.scanner, line_shape(layout)[0]
    reaches = np.abs(layout.segments).max(axis=1)
    most = max(_STEEPEST * 2 * scanner.radius_mm / scanner.ring_pitch_mm, reaches.min())
    kept = np.array(layout.segments)[reaches <= most]
    mash = max(n for n in range(1, max(views // _FEWEST_VIEWS, 1) + 1) if views % n == 0)
    return changed_layout(layout, segments=[(kept.min(), kept.max())], mash=layout.mash * mash)


def _on_rings(scan: ListModeScan) -> PetScan:
    """Crystals that lie anywhere are gathered into fewer, on regular rings."""
    (x, y, z), pitch = scan.scanner.positions_mm.T, crystal_pitch_mm(scan.scanner)
    radius, middle = float(np.hypot(x, y).mean()), (z.min() + z.max()) / 2
    around = 2 * int(np.clip(np.pi * radius / pitch[0] / 1.5, 2, _MOST_AROUND / 2))
    length = np.ptp(z) + pitch[1]
    rings = max(int(length * around / (2 * np.pi * radius)), 1)
    ring = RingScanner(
        rings=rings, crystals_per_ring=around, radius_mm=radius, ring_pitch_mm=length / rings
    )
    places = np.rint(places_around(x, y, around)).astype(np.intp) % around
    numbers = ((z - middle) / ring.ring_pitch_mm + rings / 2).astype(np.intp) * around + places
    layout, frame = _flattest(SinogramLayout(ring)), frame_of(scan)

    def gathered(part: Events) -> Events:
        part = part[frame.can_count(part.crystal_a, part.crystal_b)]
        return Events(numbers[part.crystal_a], numbers[part.crystal_b], delayed=part.delayed)

    counted = ListModeScan(lambda: map(gathered, scan.chunks()), ring).sinograms(layout)

    # One crystal stands for each group, in what its pairs have beyond their own efficiencies.
    own = crystal_efficiencies(normalisation_of(scan), scan.scanner)
    best, rising = np.zeros(len(ring), np.intp), np.argsort(own)
    best[numbers[rising]] = rising
    shares = np.bincount(numbers, own, len(ring)) * np.prod(pitch) / np.prod(crystal_pitch_mm(ring))

    def gains_of(a: Indices, b: Indices) -> Floats:
        plain = pair_gains(scan.scanner, best[a], best[b]) * own[best[a]] * own[best[b]]
        beyond = ratio_of(frame.pair_gains(best[a], best[b]).astype(np.float32), plain)
        return pair_gains(ring, a, b) * shares[a] * shares[b] * beyond

    gains = pair_sums(layout, gains_of, np.arange(layout.shape[0])) * live_fraction_of(scan)
    factors = Normalisation(ring, bins=gains / bin_gains(layout, summed=True), layout=layout)
    terms: dict[str, Any] = {name: getattr(scan, name) for name in TERMS} | {
        "normalisation": factors,
        "seconds": duration_of(scan),
        "centre_mm": scan.centre_mm + np.array([0, 0, middle]),
        "dead_time_s": 0.0,
        "randoms": "none" if scan.randoms == "none" else "raw",
    }
    return PetScan(counted.counts, layout, delayeds=counted.delayeds, **terms)
