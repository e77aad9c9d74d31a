"""Cuts each exposure's depth into sheets."""

import math

import numpy as np

from emitomo._core.arrays import Doubles, Indices

from .sight import Sight

# A sheet puts a voxel at its own depth, and so a little off along the axis. At the ends of the
# field that may range over so many voxels, or pixels as seen there, whichever is more.
_JITTER_VOXELS, _JITTER_PIXELS = 0.85, 0.6
_THINNEST_VOXELS, _THICKEST_VOXELS = 0.7, 8.0
_MOST_LOSS = 0.15  # attenuation across a sheet
# Sheets lie differently in each view, or a voxel near the axis would have one error in all.
_DITHERS, _DITHER_STEP = 4, math.sqrt(2)
SLACK = 0.01  # of a sheet or a pixel, for the kernel's rounding


def choose_thickness(sight: Sight, layer_mm: float, mu_per_mm: float) -> float:
    voxel = sight.lines.spacing_mm
    limits = [2 * np.ptp(sight.corners_mm) + 1, layer_mm / 2, _MOST_LOSS / max(mu_per_mm, 1e-12)]
    if sight.is_pinhole:
        axis, step = sight.w_at(sight.centre_mm), np.abs(sight.step)
        ends = (sight.row + np.outer(sight.lines.usual_ends(), sight.step)) / axis
        rows = sight.exposures.optics[0].detector.shape[0]
        ends = ends.clip(-sight.middle_row, rows - sight.middle_row)
        slopes = np.maximum(np.abs(ends).max(axis=0) * voxel[2] / step, 1e-3)
        jitter_mm = np.maximum(_JITTER_VOXELS, _JITTER_PIXELS * axis / step) * voxel[2]
        limits += [(jitter_mm / slopes).min(), _THICKEST_VOXELS * voxel[:2].max()]
    return float(max(min(limits), _THINNEST_VOXELS * voxel[:2].min()))


class Sheets:
    """Those of all exposures, in order. `view_numbers` count within each exposure's orbit.

    A line is in the sheet whose number is the whole part of `form` times its (plane, line, 1).
    """

    def __init__(self, sight: Sight, thickness_mm: float, view_numbers: Indices) -> None:
        self.thickness_mm = thickness_mm
        dithers = np.floor(view_numbers * _DITHER_STEP % 1 * _DITHERS) / _DITHERS
        places = sight.corners_mm / thickness_mm - dithers[:, None]
        first = np.floor(places.min(axis=1) - SLACK)
        self.counts = (np.floor(places.max(axis=1) + SLACK) - first + 1).astype(np.intp)
        self.firsts = self.counts.cumsum() - self.counts
        self.form = sight.distance / thickness_mm - np.outer(first + dithers, [0, 0, 1])
        self.first_distances_mm: Doubles = (first + dithers + 0.5) * thickness_mm

        # For each sheet: its exposure, its number in that, and the place of its middle.
        self.owners = np.arange(len(first)).repeat(self.counts)
        self.numbers = np.arange(len(self.owners)) - self.firsts[self.owners]
        self.distances_mm = self.first_distances_mm[self.owners] + self.numbers * thickness_mm
        self.w = sight.w_at(self.distances_mm)
