"""The paper's error studies, on ten made-up subjects. Errors are in per cent."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._oxygen.maps import oxygen_maps
from emitomo._oxygen.separation import ArterialInputs, separate_input

from .oxygen_subjects import FRAMES, SECOND_AT_S, TIMES, sampled, subject, tissue

ORDERS, METHODS = ("water-oxygen", "oxygen-water"), ("linear", "model")
DOSE_RATIOS, NOISES = (0.5, 0.7, 1, 1.4, 2), (1, 2, 4, 8, 16, 32)
STEPS = 1 + len(DOSE_RATIOS) + len(NOISES)
_SUBJECTS = range(10)
_CBF, _OEF, _CBV = np.array([50.0, 20]), np.array([0.4, 0.7]), np.full(2, 0.04)
_CONDITIONS, _MEASURES = ("normal", "ischaemic"), ("cbf", "oef", "cmro2")

_STARTS_S = (60, 80, 100, 120, 140, 160)
_PAPERS_TABLE_1 = {
    "water-oxygen": [
        (106.9, 37.8),
        (46.7, 44.3),
        (10.5, 20.8),
        (0.5, 14.5),
        (-1.8, 17.2),
        (25.4, 40.3),
    ],
    "oxygen-water": [(9.1, 5.6), (8.7, 7.2), (7.2, 6.6), (5.3, 4.5), (5.6, 7.2), (7.7, 15.6)],
}
# Normal CBF and CMRO2, and then ischaemic.
PAPERS_TABLE_2: dict[tuple[str, str], list[Any]] = {
    ("water-oxygen", "linear"): [None, (-1.9, 4.2), None, (-2.2, 3.5)],
    ("water-oxygen", "model"): [None, (0.4, 1.6), None, (0.3, 1.9)],
    ("oxygen-water", "linear"): [(-2.1, 1.2), (1.3, 0.6), (-1.7, 1.1), (1.7, 0.6)],
    ("oxygen-water", "model"): [(-0.3, 1.4), (0.2, 0.5), (-0.2, 1.7), (0.2, 0.1)],
}
PAPERS_FIGURES = {
    "figure 4": "bias of at most 2% and a deviation under 4%, at any dose ratio",
    "figure 5": "the model's bias is under 5% below 10% noise, as with the true inputs",
}


def _text(pair: Any) -> str:
    return f"{pair[0]:.1f} +/- {pair[1]:.1f}" if pair else "-"


def _spread(errors: Any) -> Doubles:
    return np.array([np.nanmean(errors, axis=0), np.nanstd(errors, axis=0, ddof=1)])


def _separated(truth: ArterialInputs, noise: float, seed: int, **options: Any) -> ArterialInputs:
    blood = sampled(truth, noise / 100, np.random.default_rng(seed))
    if options["method"] == "true":  # the noise alone, shared out as the truth is
        total, share = blood.corrected().activity, truth.water / (truth.water + truth.oxygen + 1e-9)
        water = total * np.interp(blood.seconds, TIMES, share)
        return replace(truth, seconds=blood.seconds, water=water, oxygen=total - water)
    return separate_input(blood, order=truth.order, second_at_s=SECOND_AT_S, **options)


def _errors(truth: ArterialInputs, method: str, noise: float = 0, seed: int = 0) -> Doubles:
    """[condition, measure]. They are NaN where the curve was refused."""
    image = DynamicImage(
        tissue(truth, _CBF, _OEF, _CBV)[:, None, None],
        Grid.centred((2, 1, 1), 1),
        start_seconds=FRAMES.starts,
        seconds=FRAMES.seconds,
        decay_corrected_to_s=0,
        unit="Bq/mL",
    )
    with warnings.catch_warnings(action="ignore"):
        try:
            inputs = _separated(truth, noise, seed, method=method)
        except InputError:
            return np.full((2, 3), np.nan)
        maps = oxygen_maps(image, inputs, cbv=0.04, delay_s=0, density=1, oxygen_content=0.2)
    found = np.array([maps[name].data.ravel() for name in _MEASURES]).T
    return 100 * (found / np.transpose([_CBF, _OEF, 0.2 * _CBF * _OEF]) - 1)


def fitting_intervals() -> list[dict[str, Any]]:
    """Table 1: the area of the first tracer's tail that the line leaves out, from 180 to 360 s.

    The paper's measure is unclear, so it is given both over that tail and over the whole curve.
    """
    rows = []
    for order in ORDERS:
        truths = [subject(number, order) for number in _SUBJECTS]
        for start, paper in zip(_STARTS_S, _PAPERS_TABLE_1[order], strict=True):
            errors = []
            for truth, first in truths:
                own = _separated(truth, 0, 0, method="linear", fit_interval_s=(start, 180))
                tail = np.interp(own.seconds, TIMES, truth.oxygen if order[0] == "o" else first)
                late = (own.seconds > 180) & (own.seconds <= 360)
                missed = 100 * (tail - np.asarray(own.fitted))[late].sum()
                errors.append(missed / np.sum([tail[late], (own.water + own.oxygen)[late]], axis=1))
            for over, ours in zip(("tail", "combined curve"), _spread(errors).T, strict=True):
                row = {"order": order, "interval_s": f"{start}-180", "measure": f"over the {over}"}
                rows.append(row | {"ours": _text(tuple(ours)), "paper": _text(paper)})
    return rows


def propagated() -> list[dict[str, Any]]:
    """Table 2."""
    rows = []
    for (order, method), papers in PAPERS_TABLE_2.items():
        ours = _spread([_errors(subject(number, order)[0], method) for number in _SUBJECTS])
        for (condition, measure), paper in zip(
            ((0, 0), (0, 2), (1, 0), (1, 2)), papers, strict=True
        ):
            row = {"order": order, "method": method, "condition": _CONDITIONS[condition]}
            row |= {
                "measure": _MEASURES[measure],
                "ours": _text(tuple(ours[:, condition, measure])),
            }
            rows.append(row | {"paper": _text(paper)})
    return rows


def _rows(name: str, value: float, order: str, method: str, errors: Any) -> list[dict[str, Any]]:
    normal = np.array(errors)[:, 0]
    row = {
        name: value,
        "order": order,
        "method": method,
        "failed": int(np.isnan(normal[:, 0]).sum()),
    }
    return [
        row | {"measure": measure, "bias": bias, "deviation": deviation}
        for measure, (bias, deviation) in zip(_MEASURES, _spread(normal).T.tolist(), strict=True)
    ]


def by_dose(advance: Callable[[], None]) -> list[dict[str, Any]]:
    """Figure 4."""
    rows = []
    for ratio in DOSE_RATIOS:
        for order in ORDERS:
            truths = [subject(number, order, ratio)[0] for number in _SUBJECTS]
            for method in METHODS:
                rows += _rows(
                    "dose_ratio", ratio, order, method, [_errors(t, method) for t in truths]
                )
        advance()
    return rows


def by_noise(advance: Callable[[], None]) -> list[dict[str, Any]]:
    """Figure 5, with one noisy curve for each subject."""
    rows, truths = [], {order: [subject(n, order)[0] for n in _SUBJECTS] for order in ORDERS}
    for noise in NOISES:
        for order in ORDERS:
            for method in ("true", *METHODS):
                errors = [
                    _errors(t, method, noise, 100 * noise + n) for n, t in enumerate(truths[order])
                ]
                rows += _rows("noise_percent", noise, order, method, errors)
        advance()
    return rows
