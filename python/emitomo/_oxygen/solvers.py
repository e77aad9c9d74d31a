"""Flow and extraction in each voxel. Values are for each g, and flows are in mL/100 g/min."""

from enum import IntEnum
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Mask

from .tissue import Responses

LOOKUP_FLOWS = 250 * np.linspace(0, 1, 160) ** 2
BASIS_FLOWS = np.geomspace(2, 250, 144)
_WILDEST_OEF = 3.0  # a root beyond it is the pole of eq. 20, where flow and blood volume cancel
# Where less than this share of the oxygen's term is left, 1% in the image moves OEF by over 0.2.
_POLE_WIDTH = 0.05
_BLOCK = 4096  # voxels, so that their tables stay in the cache


class Flag(IntEnum):
    SOLVED = 0
    OUTSIDE = 1
    NO_SOLUTION = 2
    SEVERAL_SOLUTIONS = 3
    OEF_BEYOND_0_TO_1 = 4


def water_flow(table: Doubles, integrals: Doubles) -> Doubles:
    return np.interp(integrals, table, LOOKUP_FLOWS, left=np.nan, right=np.nan)


def extraction(
    tables: Responses, flow: Doubles, integrals: Doubles, blood_ml: Doubles, venous: float
) -> Doubles:
    """Eq. 20, from tables of one window."""
    water, oxygen = (np.interp(flow, LOOKUP_FLOWS, each) for each in (tables.water, tables.oxygen))
    vessels = blood_ml * tables.blood
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (integrals - water - vessels) / (oxygen - venous * vessels)
    return np.where(np.abs(share - 0.5) < _WILDEST_OEF, share, np.nan)


def leverage_and_pole(
    tables: Responses, flow: Doubles, blood_ml: Doubles, venous: float
) -> tuple[Doubles, Mask]:
    """How much the integrals change with the extraction, and where they hardly do.

    There extraction takes as much from the veins as it adds to the tissue, and so is unseen.
    """
    left, whole = np.zeros((2, len(flow)))
    for table, blood in zip(np.atleast_2d(tables.oxygen.T), np.ravel(tables.blood), strict=True):
        oxygen = np.interp(flow, LOOKUP_FLOWS, table)
        left += (oxygen - venous * blood_ml * blood) ** 2
        whole += oxygen**2
    return np.sqrt(left) / np.abs(tables.oxygen).max(), left < _POLE_WIDTH**2 * whole


def look_up(
    tables: Responses, integrals: Doubles, blood_ml: Doubles, venous: float
) -> tuple[Doubles, Doubles, Any]:
    """Flow, extraction, and how many solutions have an extraction from 0 to 1.

    The two windows are along the last axis of the tables, and the first of `integrals`. In each,
    integral - vessels - water(f) = E * (oxygen(f) - venous * vessels). Eq. 21 says that both give
    the same E. It need not be monotonic, so every root is found.
    """
    scale = np.abs(tables.water).max()
    water, oxygen = tables.water.T / scale, tables.oxygen.T / scale
    vessels = np.outer(tables.blood / scale, blood_ml)
    known, veins = integrals / scale - vessels, venous * vessels

    # Cross-multiplied, the condition is a sum of products of a voxel's and a flow's numbers.
    own = np.array([*known, *veins, np.ones_like(blood_ml), _cross(veins, known)], np.float32)
    ones = np.ones(len(LOOKUP_FLOWS))
    by_flow = np.array(
        [oxygen[1], -oxygen[0], -water[1], water[0], _cross(oxygen, water), ones], "f4"
    )
    found = []
    for first in range(0, len(blood_ml), _BLOCK):
        above = (own[:, first : first + _BLOCK].T @ by_flow > 0).ravel()
        found.append(np.flatnonzero(above[1:] != above[:-1]) + first * len(ones))
    voxel, step = np.divmod(np.concatenate(found), len(ones))
    voxel, step = voxel[step < len(ones) - 1], step[step < len(ones) - 1]

    # Within a step the tables are straight, so the condition is a quadratic.
    top, bottom = known[:, voxel] - water[:, step], oxygen[:, step] - veins[:, voxel]
    top_slope, bottom_slope = -np.diff(water)[:, step], np.diff(oxygen)[:, step]
    a, c = _cross(top_slope, bottom_slope), _cross(top, bottom)
    b = _cross(top, bottom_slope) + _cross(top_slope, bottom)
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(np.maximum(b**2 - 4 * a * c, 0))
        part = np.nan_to_num(-2 * c / (b + np.copysign(root, a + b))).clip(0, 1)
        top, bottom = top + part * top_slope, bottom + part * bottom_slope
        share = (top * bottom).sum(axis=0) / (bottom**2).sum(axis=0)
    flows = LOOKUP_FLOWS[step] + part * np.diff(LOOKUP_FLOWS)[step]

    beyond = np.nan_to_num(np.abs(share - 0.5), nan=np.inf)
    least = np.full(len(blood_ml), _WILDEST_OEF)
    np.minimum.at(least, voxel, beyond)
    best, solved = beyond == least[voxel], np.full((2, len(blood_ml)), np.nan)
    solved[:, voxel[best]] = flows[best], share[best]
    return solved[0], solved[1], np.bincount(voxel, beyond <= 0.5, len(blood_ml))


def _cross(a: Doubles, b: Doubles) -> Doubles:
    return a[0] * b[1] - a[1] * b[0]


def fit_bases(tables: Responses, curves: Doubles, weights: Doubles) -> Doubles:
    """Flow, extraction and the mL of blood that hold oxygen, from curves [frame, voxel].

    At each flow the model is linear in the other two. A parabola refines the best flow.
    """
    water, oxygen, blood = (each * weights for each in (tables.water, tables.oxygen, tables.blood))
    per_blood = blood / (blood @ blood)
    rest = np.eye(len(blood)) - np.outer(blood, per_blood)  # takes out all that blood can explain
    lengths = np.linalg.norm(oxygen @ rest, axis=1)
    directions = oxygen @ rest / lengths[:, None]
    offsets = (directions * water).sum(axis=1)
    # The squared misfit, but for a constant, is one product less the other squared.
    linear = np.column_stack([-2 * water @ rest * weights, ((water @ rest) ** 2).sum(axis=1)])
    along = np.column_stack([directions * weights, -offsets])
    logs, solved = np.log(BASIS_FLOWS), np.empty((3, curves.shape[1]))
    for first in range(0, curves.shape[1], _BLOCK // 4):
        block = curves[:, first : first + _BLOCK // 4].T
        block = np.column_stack([block, np.ones(len(block))])
        amounts = block @ along.T
        misfits = block @ linear.T - amounts**2
        best = misfits.argmin(axis=1)
        near = best.clip(1, len(logs) - 2) + np.array([[-1], [0], [1]])
        left, middle, right = misfits[np.arange(len(block)), near]
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.where(
                best == near[1], (left - right) / (2 * (left - 2 * middle + right)), np.nan
            )
        blend = np.array([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2])
        shares = amounts[np.arange(len(block)), near] / lengths[near]
        volumes = block[:, :-1] @ (per_blood * weights) - (water @ per_blood)[near]
        volumes -= shares * (oxygen @ per_blood)[near]
        solved[:, first : first + len(block)] = (blend * [logs[near], shares, volumes]).sum(axis=1)
    solved[0] = np.exp(solved[0])
    return solved
