"""What is chosen from a folder, and why."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, positive_integer
from emitomo._core.errors import FileError, InputError, in_own_words, warn
from emitomo._core.isotopes import Isotope, window_misfit
from emitomo._io.spect.beds import counted_ranges_mm, find_beds
from emitomo._io.spect.sensitivity_file import read_sensitivities
from emitomo._spect.sensitivity import fitting

from .contents import Contents, CtSeries, ProjectionFile
from .ct import choose_ct, covered_mm
from .studies import Channel, channels_of, describe_study, find_studies
from .tracer import CODED, find_isotope
from .windows import find_photopeaks, lines_of, main_first, sides_of

Numbers = int | Sequence[int]


class Undecided(InputError):
    """Only the user can choose. `info` says so, and goes on."""


@dataclass
class Photopeak:
    channel: Channel
    sides: list[Channel] = field(default_factory=list)
    calibration: Any = None


@dataclass
class Plan:
    """Each step makes one choice, and enters it in `facts`, which are printed and recorded."""

    name: str  # of the folder, for messages
    contents: Contents
    facts: dict[str, Any] = field(default_factory=dict)
    files: list[ProjectionFile] = field(default_factory=list)
    isotope: Isotope | None = None
    override: Isotope | None = None  # the isotope, unless `read_spect` finds it by itself
    peaks: list[Photopeak] = field(default_factory=list)  # the main one first
    cts: list[CtSeries] = field(default_factory=list)
    map_path: Path | None = None
    _channels: list[Channel] = field(default_factory=list)
    _whole: list[Channel] = field(default_factory=list)  # those that every bed has
    _seen_mm: Doubles = field(default_factory=lambda: np.zeros(2))

    def choose_study(self, number: int | None) -> None:
        studies = find_studies(self.contents)
        if not studies:
            raise FileError(f"{self.name}: holds no SPECT projections; {self._what_else()}")
        self.contents.warn_of_faults()
        listed = {n: describe_study(each) for n, each in enumerate(studies, 1)}
        if len(studies) > 1:
            self.facts["studies"] = {str(n): text for n, text in listed.items()}
            if number is None:
                raise Undecided(
                    f"{self.name} holds {len(studies)} studies ({_enumerated(listed)}); choose one "
                    "by its number, with `study`"
                )
            self.facts["study"] = f"{number}, as was asked"
        if positive_integer(1 if number is None else number, "`study`") > len(studies):
            raise InputError(
                f"{self.name} has no study {number}; `study` is one of {_enumerated(listed)}"
            )
        self.files = studies[(number or 1) - 1]
        self._channels = channels_of(self.files)
        fullest = max(self._channels, key=lambda each: each.orbits)
        self._whole = [each for each in self._channels if each.orbits == fullest.orbits]
        self._describe_beds(fullest)

    def _what_else(self) -> str:
        if self.contents.faults:
            return self.contents.faults[0]
        found = [f"{len(paths)} x {kind}" for kind, paths in self.contents.passed_over.items()]
        found += [f"{len(self.contents.cts)} CT series"] * bool(self.contents.cts)
        if not found:
            return "it is empty"
        return f"it has {', '.join(found)}. Export the raw tomographic scan too"

    def _describe_beds(self, channel: Channel) -> None:
        parts = [part for file in channel.files for part in file.orbits]
        with warnings.catch_warnings(action="ignore"):  # they come when the scan is read
            beds = find_beds(parts)
        ranges = counted_ranges_mm(parts, beds) + (parts[0].centre_mm or (0, 0, 0))[2]
        self._seen_mm = np.array([ranges.min(), ranges.max()])
        along = beds.shifts_mm[:, 2] if beds else np.zeros(len(parts))
        self.facts["beds"] = {}
        for number, place in enumerate(np.unique(along), 1):
            own = [part for part, mm in zip(parts, along, strict=True) if mm == place]
            text = f"{own[0].path}: {sum(len(part.counts) for part in own)} views"
            if started := own[0].started:
                text += f", begun at {started:%H:%M:%S}"
            if number > 1:
                text += f", {place - along.min():.4g} mm from bed 1"
            self.facts["beds"][str(number)] = text
        if beds:
            self.facts["beds"]["placed by"] = beds.rule

    def choose_isotope(self, given: str | Isotope | None) -> None:
        if given is None:
            self.isotope, reason = find_isotope(self.files, self._channels)
        else:
            self.isotope = Isotope.named(given) if isinstance(given, str) else given
            reason = "it was given"
        self.override = None if reason == CODED else self.isotope
        name = self.isotope.name if self.isotope else "unknown"
        self.facts["isotope"] = in_own_words(f"{name}: {reason}")

    def choose_windows(
        self,
        wanted: Numbers | None = None,
        scatter: Sequence[int] | None = None,
        calibration: Any = None,
    ) -> None:
        """A `calibration` that is neither a number nor a list is one for every photopeak."""
        found = find_photopeaks(self._whole, self.isotope)
        if wanted is not None:
            listed = self._numbered(wanted, "`energy_window`")
        elif not (listed := sorted(found, key=lambda each: each.number)):
            of = f"a line of {self.isotope.name}" if self.isotope else "a known photopeak"
            raise Undecided(
                f"{self.name}: none of {', '.join(map(str, self._whole))} holds {of}; give "
                "`energy_window`, or `isotope`"
            )
        reasons = {each.number: "another photopeak, which was not asked for" for each in found}
        peaks = {each.number: Photopeak(each) for each in main_first(listed, self.isotope)}
        values = [] if calibration is None else np.ravel(np.array(calibration, object)).tolist()
        if isinstance(calibration, str | os.PathLike) and wanted is None and self.isotope:
            stored = read_sensitivities(calibration)
            lacking = [e for e in listed if not fitting(stored, self.isotope, e.window)]
            for channel in lacking if len(lacking) < len(listed) else ():
                reasons[channel.number] = f"a photopeak that {calibration} has no calibration for"
                listed.remove(peaks.pop(channel.number).channel)
        if len(values) == len(listed):
            for channel, value in zip(listed, values, strict=True):
                peaks[channel.number].calibration = value
        elif len(values) == 1 and not isinstance(values[0], int | float):
            for peak in peaks.values():
                peak.calibration = calibration
        elif len(values) == 1 and wanted is None:
            main, *others = peaks.values()
            main.calibration, peaks = values[0], {main.channel.number: main}
            for other in others:
                reasons[other.channel.number] = (
                    "a photopeak with no calibration. One number is the main photopeak's; to use "
                    "all, give `calibration_cps_per_mbq` a number for each, in this order"
                )
        elif calibration is not None:
            raise InputError(
                f"`calibration_cps_per_mbq` has {len(values)} number(s) for {len(listed)} "
                f"photopeak(s); give one for each of {', '.join(map(str, listed))}"
            )
        self.peaks = list(peaks.values())
        for peak in self.peaks:
            if misfit := self.override and window_misfit(self.override, peak.channel.window):
                raise InputError(f"{self.name}: {misfit}; check `isotope` and `energy_window`")
        self._choose_sides(scatter, [each for each in self._whole if each not in found + listed])
        self._describe_windows(reasons)

    def _numbered(self, numbers: Numbers, argument: str) -> list[Channel]:
        known, wanted = {each.number: each for each in self._whole}, np.ravel(numbers).tolist()
        if len(set(wanted) & set(known)) != len(wanted):
            raise InputError(
                f"{argument} must be among {', '.join(map(str, self._whole))}, with none twice; "
                f"not {' '.join(map(str, wanted))}"
            )
        return [known[number] for number in wanted]

    def _choose_sides(self, named: Sequence[int] | None, others: list[Channel]) -> None:
        if named is not None:
            others = self._numbered(named, "`scatter_windows`")
            if any(peak.channel in others for peak in self.peaks):
                raise InputError("a side window is the peak's own; check `scatter_windows`")
        if named is not None and len(self.peaks) == 1:
            self.peaks[0].sides = others
            return
        for peak in self.peaks:
            below, above = sides_of(peak.channel, others)
            peak.sides = [each for each in (below, above) if each]
            if above and not below:
                warn(
                    f"{peak.channel} has a side window only above it, which misses the scatter of "
                    "its own photons, so the image is too high"
                )
        unused = [e for e in others if named and not any(e in peak.sides for peak in self.peaks)]
        if unused:
            raise InputError(f"{unused[0]} of `scatter_windows` lies beside no photopeak")

    def _describe_windows(self, reasons: dict[int, str]) -> None:
        windows = self.facts["windows"] = {}
        for channel in self._channels:
            role = f"not used: {reasons.get(channel.number, 'it is no side of a photopeak in use')}"
            if channel not in self._whole:
                role = "not used: some beds lack it"
                warn(f"{self.name}: some beds lack {channel}, so it is not used")
            if served := [str(e.channel.number) for e in self.peaks if channel in e.sides]:
                role = f"scatter, beside window {' and '.join(served)}"
            for peak in (each for each in self.peaks if each.channel is channel):
                energies = ", ".join(f"{kev:g}" for kev, _ in lines_of(channel, self.isotope))
                role = f"photopeak of {energies} keV" if energies else "photopeak"
                if isinstance(peak.calibration, int | float):
                    role += f", with {peak.calibration:g} cps/MBq"
                if not peak.sides:
                    role += "; with no side window, its scatter is not corrected"
            windows[str(channel).removeprefix("window ")] = in_own_words(role)

    def choose_ct(self, wanted: Numbers | None = None) -> None:
        cts = self.contents.cts
        listed = {n: f"{os.path.commonpath(ct.files)}, {ct.traits}" for n, ct in enumerate(cts, 1)}
        choice = choose_ct(cts, self.files[0], self._seen_mm)
        chosen, why = choice.chosen, "it has the frame of reference of the projections"
        if wanted is not None:
            chosen, why = list(dict.fromkeys(np.ravel(wanted).tolist())), "it was asked for"
            if not chosen or not set(chosen) <= set(listed):
                raise InputError(
                    f"{self.name} has no CT {wanted}; `ct` is an image, or one of "
                    f"{_enumerated(listed) or 'its CT series, of which it has none'}"
                )
            for number in set(chosen) & set(choice.reasons):
                if "frame" in choice.reasons[number]:
                    warn(f"CT {number} has another frame of reference; check that it is aligned")
        elif choice.tied:
            self.facts["CT"] = {
                str(n): f"{text}; {choice.reasons.get(n, 'it fits')}" for n, text in listed.items()
            }
            raise Undecided(
                f"{self.name} holds {len(chosen)} CT series that fit "
                f"({_enumerated({n: listed[n] for n in chosen})}); choose by number, with `ct`"
            )
        self.cts = [cts[number - 1] for number in chosen]
        if not self.cts:
            self._without_ct(listed, choice.reasons)
            return
        share = covered_mm(self.cts, self._seen_mm) / np.ptp(self._seen_mm)
        verdicts = {
            n: f"not used: {choice.reasons.get(n, 'another was asked for')}" for n in listed
        }
        verb = "covers" if len(chosen) == 1 else "with the other(s) covers"
        verdicts |= dict.fromkeys(chosen, f"used: {why}, and {verb} {share:.0%} of their length")
        self.facts["CT"] = {str(n): f"{listed[n]}; {verdicts[n]}" for n in listed}

    def _without_ct(self, listed: dict[int, str], reasons: dict[int, str]) -> None:
        self.map_path = self.files[0].map_path
        if self.map_path:
            self.facts["attenuation"] = f"{self.map_path}, which the projections' header names"
            return
        self.facts["CT"] = {
            str(n): f"{listed[n]}; not used: {reasons[n]}" for n in listed
        } or "none"
        lack = f"no CT that fits ({_enumerated(reasons)})" if listed else "no CT"
        warn(
            f"{self.name} holds {lack}, so attenuation is not corrected and the image is too low; "
            "give `ct` or `mu`"
        )

    def summary(self) -> dict[str, Any]:
        passed_over = {
            kind: f"{paths[0]}" + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
            for kind, paths in self.contents.passed_over.items()
        }
        return self.facts | {"passed_over": passed_over}


def _enumerated(listed: dict[int, str]) -> str:
    return "; ".join(f"{number}: {text}" for number, text in listed.items())


def describe_folder(name: str, contents: Contents, study: int | None) -> dict[str, Any]:
    """What a reconstruction with no options would choose."""
    plan, open_choices = Plan(name, contents), []
    for step in (
        lambda: plan.choose_study(study),
        lambda: plan.choose_isotope(None),
        plan.choose_windows,
        plan.choose_ct,
    ):
        try:
            step()
        except Undecided as question:
            open_choices.append(in_own_words(str(question).rpartition("; ")[2]))
            if not plan.files:
                break
    facts = {"format": "SPECT study"} | plan.summary()
    return facts | ({"to_do": "; ".join(open_choices)} if open_choices else {})
