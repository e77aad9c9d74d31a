"""Coincidences, sorted by the prompt gamma ray that came with them."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, finite_numbers, positive_number, real_array
from emitomo._core.assignment import Assignable
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.saving import writer_of
from emitomo._pet.acquisition import prompts_of, summed_for, totals_of
from emitomo._pet.events import Events
from emitomo._pet.histogram import histograms
from emitomo._pet.layout import SinogramLayout, changed_layout
from emitomo._pet.list_mode import ListModeScan, default_layout, frame_of
from emitomo._pet.normalisation import describe
from emitomo._pet.scan import PetScan
from emitomo._pet.scanner import same_crystals

Windows = tuple[tuple[float, float], ...]

NO_LIMIT_KEV = 9999.0
_METHOD = "the separation of two isotopes"
_GUARD = 2  # chance gammas are counted from this many half windows on, clear of the peak's tails


class DualIsotopeScan(Assignable):
    """The sinograms of doubles and of triples at one bed position in dual-isotope PET.

    A double is a pair of annihilation photons alone. A triple is a pair that came with a prompt
    gamma.

    Args:
        doubles: The doubles, as a `PetScan`. Its terms are those of the whole scan.
        triples: The triples, as a `PetScan` or one for each energy window.
        windows_kev: Each window's threshold, or its (lowest, highest) energy, in keV, if they are
            known.
        chance: For each window, the number of triples that unrelated photons make for each double.
        inclusive: Whether the doubles include the triples.

    Example:
        >>> doubles = emitomo.read_pet("mouse/doubles.hs")
        >>> triples = emitomo.read_pet("mouse/triples.hs")
        >>> scan = emitomo.DualIsotopeScan(doubles, triples, windows_kev=800)
    """

    def __init__(
        self,
        doubles: PetScan,
        triples: PetScan | Sequence[PetScan],
        *,
        windows_kev: Any = None,
        chance: ArrayLike = 0.0,
        inclusive: bool = False,
    ) -> None:
        self.doubles, self.inclusive = doubles, bool(inclusive)
        self.triples = tuple(triples) if isinstance(triples, Sequence) else (triples,)
        if not self.triples or not all(isinstance(s, PetScan) for s in (doubles, *self.triples)):
            raise InputError("doubles and triples must be sinograms; sort list mode first")
        self.doubles = summed_for(doubles, _METHOD)
        self.triples = tuple(each.without_time_of_flight() for each in self.triples)
        doubles = self.doubles
        self.windows_kev = None if windows_kev is None else as_windows(windows_kev)
        if self.windows_kev and len(self.windows_kev) != len(self.triples):
            raise InputError("there must be one energy window for each scan of triples")
        self.chance = finite_numbers(chance, "the chance triples", len(self.triples))
        if not 0 <= self.chance.min() <= self.chance.sum() < 1:
            raise InputError(
                f"the chance triples must be a fraction from 0 to 1, not {self.chance}"
            )
        for each in self.triples:
            require_same_lines(each.layout, doubles.layout, "the triples", "the doubles")
            if each.seconds and not math.isclose(
                each.seconds, doubles.seconds or each.seconds, rel_tol=0.01
            ):
                raise InputError("the doubles and the triples have different durations")
            if each.start_seconds and abs(each.start_seconds - doubles.start_seconds) > 1:
                warn(
                    f"the triples start at {each.start_seconds:g} s and the doubles at "
                    f"{doubles.start_seconds:g} s; taking the doubles' time for both"
                )
        pairs, thirds = prompts_of(doubles), sum(prompts_of(each) for each in self.triples)
        if thirds and thirds >= pairs:
            raise InputError(
                f"there are {thirds:.4g} triples and only {pairs:.4g} doubles; are they swapped?"
            )

    def replace(self, **changes: Any) -> "DualIsotopeScan":
        """Return a copy of the scan, with new values for some of the constructor's arguments."""
        return DualIsotopeScan(**self._arguments() | changes)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write doubles.hs and triples.hs, or for several windows triples-1.hs and so on."""
        writer_of("DualIsotopeScan")(self, folder)


def require_same_lines(a: SinogramLayout, b: SinogramLayout, name_a: str, name_b: str) -> None:
    if not same_crystals(a.scanner, b.scanner):
        raise GeometryError(
            f"{name_a} are from another scanner than {name_b}: {describe(a.scanner)}, and "
            f"{describe(b.scanner)}"
        )
    if changed_layout(a, scanner=b.scanner) != b:
        raise GeometryError(f"{name_a} have another layout than {name_b}: {a.shape} and {b.shape}")


def as_windows(windows: Any) -> Windows:
    listed = [
        real_array(each, "an energy window") for each in np.array(windows, object, ndmin=1).tolist()
    ]
    edges = np.array([np.append(each, NO_LIMIT_KEV)[:2] for each in listed], float)
    if all(each.size == 1 for each in listed):  # thresholds end where the next begins
        edges[:-1, 1] = edges[1:, 0]
    edges = np.minimum(edges, NO_LIMIT_KEV)
    steps = np.diff(edges.ravel())
    if not (edges.size and edges.min() > 0 and steps.min() >= 0 and steps[::2].all()):
        raise InputError(f"energy windows must be positive, rise and not overlap: {windows}")
    return tuple((low, high) for low, high in edges.tolist())


def sort_coincidences(
    scan: ListModeScan,
    windows_kev: Any,
    *,
    window_ns: float = 20.0,
    layout: SinogramLayout | None = None,
) -> DualIsotopeScan:
    """Sort list-mode events into sinograms of doubles and of triples, each with its delayeds.

    Gammas that come well outside the time window measure the chance triples within it.

    Args:
        scan: A `ListModeScan` whose events have `gamma_kev`. Without `gamma_ns`, every gamma is
            taken to be in time.
        windows_kev: The gamma's energy threshold in keV, or a list of thresholds or of (lowest,
            highest) energies.
        window_ns: The whole width of the time window in ns. It is centred on the pair.
        layout: The layout of the sinograms. By default it is that of `ListModeScan.sinograms`, with
            a span of at least 3.

    Returns:
        A `DualIsotopeScan`, for `separate_tracers`.

    Example:
        >>> scan = emitomo.sort_coincidences(emitomo.read_pet("mouse-events.npy"), windows_kev=800)
        >>> scan.save("sorted")
    """
    if not isinstance(scan, ListModeScan):
        raise InputError("only list mode can be sorted; give sinograms as doubles and triples")
    scan = summed_for(scan, _METHOD)
    windows, half = as_windows(windows_kev), positive_number(window_ns, "window_ns") / 2
    edges, late = np.ravel(windows), np.zeros(len(windows) + 1)
    reach: Doubles = np.zeros(2)

    def channels(part: Events) -> Any:
        if part.gamma_kev is None:
            raise InputError("there are no triples at all: the events have no column gamma_kev")
        chosen, own = np.zeros(len(part), np.intp), np.flatnonzero(part.gamma_kev)
        places = np.searchsorted(edges, part.gamma_kev[own], "right")
        window = (places + 1) // 2 * (places % 2)
        times = np.zeros(len(own)) if part.gamma_ns is None else part.gamma_ns[own]
        chosen[own] = window * (np.abs(times) <= half)
        late[:] += np.bincount(window[np.abs(times) > _GUARD * half], minlength=len(late))
        reach[:] = np.maximum(reach, [times.max(initial=0), -times.min(initial=0)])
        return chosen

    doubles, *triples = histograms(
        scan, frame_of(scan), layout or default_layout(scan, 3), channels, len(late)
    )
    # An event keeps one gamma, so this is the rate among the doubles, for the width of the window.
    span = np.maximum(reach - _GUARD * half, 0).sum()
    if not span:
        warn("no gamma lies well outside the time window, so chance triples are not corrected")
    scale = 2 * half / span / max(sum(totals_of(doubles)), 1) if span else 0
    return DualIsotopeScan(doubles, triples, windows_kev=windows, chance=late[1:] * scale)


def recorded_rates(scan: DualIsotopeScan) -> tuple[float, float] | None:
    """Of all that the two counters recorded."""
    if not (seconds := scan.doubles.seconds):
        return None
    thirds = sum(sum(totals_of(each)) for each in scan.triples)
    return sum(totals_of(scan.doubles)) / seconds, thirds / seconds


def true_counts(scan: DualIsotopeScan) -> tuple[float, float]:
    """The doubles and the triples, without randoms and with the chance triples put back."""
    doubles, *triples = (np.subtract(*totals_of(each)) for each in channel_scans(scan))
    chance = scan.chance.sum() * doubles
    return doubles + chance, sum(triples) - chance


def channel_scans(scan: DualIsotopeScan, **terms: Any) -> list[PetScan]:
    """The doubles and each window, with the same gains. Their images are in positrons."""
    doubles = scan.doubles.replace(isotope=None, dead_time_s=0.0, **terms)
    if scan.doubles.lower_window or scan.doubles.background_frame:
        raise InputError("give scatter as the background of both doubles and triples")
    names = "counts", "delayeds", "background"
    own = ({name: getattr(each, name) for name in names} for each in scan.triples)
    return [doubles, *(doubles.replace(**each) for each in own)]
