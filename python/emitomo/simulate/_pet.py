"""Simulated PET: decays and photons are drawn one by one, with no voxels and no projector."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, non_negative_number
from emitomo._core.errors import InputError, require_kind
from emitomo._core.isotopes import Isotope
from emitomo._pet.compton import ANNIHILATION_KEV, accepted
from emitomo._pet.events import Events
from emitomo._pet.list_mode import ListModeScan
from emitomo._pet.normalisation import Normalisation, crystal_efficiencies
from emitomo._pet.scanner import RingScanner
from emitomo._pet.time_of_flight import TimeOfFlight, bins_of_times

from ._compton import Transport
from ._phantom import Phantom, seeded
from ._photons import Camera, Source

_RESOLUTION = 0.12


def pet_events(
    phantom: Phantom,
    scanner: RingScanner,
    *,
    seconds: float,
    isotope: str | Isotope = "F-18",
    efficiencies: ArrayLike = 1.0,
    window_ns: float = 0.0,
    dead_time_s: float = 0.0,
    range_fwhm_mm: float = 0.0,
    time_of_flight: TimeOfFlight | Literal[False] | None = None,
    window_kev: ArrayLike | None = None,
    energy_resolution: float | None = None,
    seed: int = 0,
) -> ListModeScan:
    """Simulate a list-mode PET scan of a phantom.

    Args:
        phantom: The `Phantom`, in Bq/mL at time zero. Its shapes also attenuate.
        scanner: A `RingScanner`.
        seconds: How long to count, in seconds.
        isotope: The radionuclide, as an `Isotope` or a name such as 'F-18'.
        efficiencies: The chance that a photon is counted, as one value or one for each crystal.
        window_ns: The whole width of the coincidence window in ns, which lets in randoms and
            delayeds.
        dead_time_s: The dead time after each recorded event, in seconds.
        range_fwhm_mm: The positrons' range, as the FWHM in mm of a Gaussian about the decay.
        time_of_flight: The time bins, by default the scanner's, or False for none. Events whose
            times fall outside the bins are not recorded, so a wider window lets in no more randoms.
        window_kev: The lowest and the highest energy that is counted, in keV. With it, photons are
            followed through any number of Compton scatterings. Without it, a photon that interacts
            in the phantom is lost.
        energy_resolution: The FWHM at 511 keV as a fraction of that energy, by default 0.12. It
            needs `window_kev`.
        seed: The seed of all that is random.

    Returns:
        A `ListModeScan` with the true terms of its model, so that it reconstructs to Bq/mL as it
        is. Only the scatter is left for `single_scatter` to find.

    Example:
        >>> scanner = emitomo.read_scanner("ring.toml")
        >>> phantom = simulate.asymmetric(size_mm=100).scaled(500)
        >>> scan = simulate.pet_events(phantom, scanner, seconds=5)
        >>> emitomo.osem(scan).unit
        'Bq/mL'
    """
    normalisation = Normalisation(scanner, crystals=efficiencies, absolute=True)
    terms: dict[str, Any] = {"seconds": seconds, "isotope": isotope, "dead_time_s": dead_time_s}
    if window_kev is not None:
        resolution = _RESOLUTION if energy_resolution is None else energy_resolution
        terms |= {"window_kev": window_kev, "energy_resolution": resolution}
    elif energy_resolution is not None:
        raise InputError("`energy_resolution` goes with `window_kev`")
    scan = ListModeScan(Events([], []), scanner, normalisation=normalisation, **terms)
    assert scan.isotope is not None
    timing = _timing(scanner, time_of_flight, non_negative_number(window_ns, "window_ns"))
    crystals = crystal_efficiencies(normalisation, scanner)
    camera = Camera(scanner, crystals, phantom, seeded(seed), timing)
    source = Source(phantom, scan.isotope, non_negative_number(range_fwhm_mm, "range_fwhm_mm"))
    if scan.window_kev and scan.energy_resolution:
        camera.transport = Transport(phantom, scan.window_kev, scan.energy_resolution)
        unscattered = float(accepted(ANNIHILATION_KEV, scan.window_kev, scan.energy_resolution))
        if unscattered > 0.01:  # or it is a lower window, which has only scatter
            scan.normalisation = Normalisation(
                scanner, crystals=crystals * unscattered, absolute=True
            )
        trues = camera.coincidences(source, seconds)
    else:
        trues = camera.trues(source, seconds)
    events = in_time([*trues, camera.randoms([source], seconds, window_ns)])
    if timing:
        events = events[bins_of_times(timing, np.asarray(events.tof_ps)) >= 0]
    live = while_live(np.asarray(events.time_s), scan.dead_time_s)
    return scan.replace(events=events[live], mu=camera.attenuation_map(), time_of_flight=timing)


def _timing(
    scanner: RingScanner, given: TimeOfFlight | Literal[False] | None, window_ns: float
) -> TimeOfFlight | None:
    timing = getattr(scanner, "time_of_flight", None) if given is None else given
    if timing is None or timing is False:
        return None
    require_kind(timing, TimeOfFlight, "time_of_flight")
    if 0 < window_ns < 0.99 * (bins_ns := timing.bins * timing.bin_ps / 1000):
        raise InputError(
            f"the time bins span {bins_ns:g} ns, which is more than the coincidence window of "
            f"{window_ns:g} ns (`window_ns`)"
        )
    return timing


def in_time(parts: list[Events]) -> Events:
    events = Events.joined(parts)
    return events[np.argsort(np.asarray(events.time_s))]


def while_live(times: Doubles, dead_time_s: float) -> Any:
    """Which of these rising times a non-paralysable counter records."""
    live = np.ones(len(times), bool)
    # An event is live if none came in the dead time before it. Then so is the first after each
    # live one's dead time, which takes as many rounds as the longest run has live events.
    live[1:] = np.diff(times) >= dead_time_s
    latest = np.flatnonzero(live[:-1] & ~live[1:])
    while latest.size:
        following = np.maximum(np.searchsorted(times, times[latest] + dead_time_s), latest + 1)
        following = following[following < len(times)]
        latest = following[~live[following]]
        live[latest] = True
    return live
