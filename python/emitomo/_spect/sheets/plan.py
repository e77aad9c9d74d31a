"""The sheets, layers and patches of some exposures. csrc/sheet/model.h describes the records."""

import math
from dataclasses import replace

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Floats, Indices, padded

from ..blur import Layer, choose_layers, layer_taps
from ..exposures import Exposures
from ..optics import Optics
from ..voxel_driven import COARSE_ROWS
from .footprints import like_bilinear, splat_tables
from .lattice import Lines, extent, rectangle, within_band

# A sheet puts a voxel at its own depth, and so a little off along the axis. At the ends of the
# field that may range over so many voxels, or pixels as seen there, whichever is more.
_JITTER_VOXELS, _JITTER_PIXELS = 0.85, 0.6
_THICKNESS_VOXELS = 0.7, 8.0
_MOST_LOSS = 0.15  # attenuation across a sheet
# Sheets lie differently in each view, or a voxel near the axis would have one error in all.
_DITHERS, _DITHER_STEP = 8, math.sqrt(2)
_SLACK = 0.01  # of a sheet or a pixel, for the kernel's rounding
_NO_BLUR = Layer(-np.inf, np.inf, np.zeros(2))


class Plan:
    """`numbers` are the exposures' views' within their orbits. `mu` is a typical one, in 1/mm."""

    def __init__(
        self,
        exposures: Exposures,
        numbers: Indices,
        responses: Floats,
        lines: Lines,
        bounds: Indices,
        *,
        blur: bool,
        mu: float,
    ) -> None:
        self._given, self._lines, self._blur = exposures, lines, blur
        self.bounds, self.responses = bounds, responses
        self._boxes = np.array([lines.box(*ends) for ends in zip(bounds, bounds[1:], strict=False)])
        self._box = np.stack(
            [np.nanmin(self._boxes[..., 0], 0), np.nanmax(self._boxes[..., 1], 0)], 1
        )
        # [exposure; column w, row w, w or distance; plane, line, point or 1]
        self._forms = exposures.matrices() @ lines.affine
        self._forms[:, [0, 2, 3], 3] += self._forms[:, [0, 2, 3], 2] * self._box[2].mean()
        self._near = float(np.linalg.norm(lines.spacing_mm)) if exposures.through_pinholes else 0.5
        distances = self._in_plane(3) @ rectangle(*self._box[:2]).T
        if exposures.through_pinholes:
            distances = np.maximum(distances, self._near)

        self._choose_blurs(distances)
        self.thickness_mm = self._thickness(float(np.ptp(distances)), mu)
        self._cut_sheets(distances, np.floor(numbers * _DITHER_STEP % 1 * _DITHERS) / _DITHERS)
        self._find_layers()
        self._weigh_columns()
        self._weigh_rows()
        self._place_patches()

    def _in_plane(self, form: int) -> Doubles:
        return self._forms[:, form, [0, 1, 3]]

    def _row_forms(self) -> Doubles:
        """[exposure]: point k lands on row [0] + ([1] + k * [2]) / w."""
        middle = np.array([each.matrix()[1, 1] for each in self._given.optics])[self._given.kinds]
        rest = self._forms[:, 1] - middle[:, None] * self._forms[:, 2]
        at_zero = rest[:, :2] @ self._box[:2].mean(axis=1) + rest[:, 3]
        return np.column_stack([middle, at_zero, self._forms[:, 1, 2]])

    def _choose_blurs(self, distances: Doubles) -> None:
        """For each optics: its layers, and the third box across the columns in each."""
        self._blurs: list[tuple[int, Layer, float]] = []
        for kind, optics in enumerate(self._given.optics):
            own = self._given.kinds == kind
            if not (self._blur and own.any()):
                self._blurs.append((kind, _NO_BLUR, 0.0))
                continue
            near = max(distances[own].min(), 2 * self._lines.spacing_mm.mean())
            axis = float(np.median(self._given.centre_distances_mm[own]))
            for layer in choose_layers(optics, (near, axis, distances[own].max()), 0.0):
                middle = np.clip(axis, max(layer.near_mm, near), max(layer.far_mm, near))
                self._blurs.append((kind, *self._beyond_boxes(optics, layer, float(middle))))
        radii = [layer.radius(self._given.optics[kind]) for kind, layer, _ in self._blurs]
        self._radii = np.array(radii) * self._blur
        self.margin = int(self._radii.max())
        taps = [np.zeros(0)] * len(radii)
        if self._blur:
            taps = [
                layer_taps(self._given.optics[k], layer, self.margin) for k, layer, _ in self._blurs
            ]
        self._tap_starts = np.cumsum([0, *map(len, taps)])
        self.blur_taps = padded(np.concatenate(taps))

    def _beyond_boxes(self, optics: Optics, layer: Layer, distance: float) -> tuple[Layer, float]:
        """The third box gives a line the same width wherever in a pixel it lands."""
        w = distance if self._given.through_pinholes else 1.0
        spacing = optics.pixels_per_mm / w * self._lines.spacing_mm[1:]
        # `choose_layers` has allowed for a bilinear splat, which is one box more than these.
        variance = layer.variance + 1 / 12 - self._lines.spread * spacing**2 * [0.5, 1]
        variance[1] -= (np.square(self._row_boxes(spacing[1:])).sum() - spacing[1] ** 2) / 12
        intrinsic = (optics.intrinsic_sigma_mm / optics.detector.pixel_mm[0]) ** 2
        third = math.sqrt(np.clip(12 * (variance[0] + intrinsic), 0, 1))
        return replace(layer, variance=variance - [third**2 / 12, 0]), third

    def _thickness(self, depth_mm: float, mu: float) -> float:
        voxel, limits = (
            self._lines.spacing_mm,
            [2 * depth_mm + 1, _MOST_LOSS / mu if mu else np.inf],
        )
        limits += [(layer.far_mm - layer.near_mm) / 2 for _, layer, _ in self._blurs]
        if self._given.through_pinholes:
            middle, at_zero, step = self._row_forms().T
            axis = np.maximum(self._in_plane(3) @ [*self._box[:2].mean(axis=1), 1], self._near)
            rows = (at_zero[:, None] + step[:, None] * self._box[2]) / axis[:, None]
            rows = np.clip(rows, -middle[:, None], (self.responses.shape[1] - middle)[:, None])
            slopes = np.abs(rows).max(axis=1) * voxel[2] / np.abs(step)
            jitter = np.maximum(_JITTER_VOXELS, _JITTER_PIXELS * axis / np.abs(step)) * voxel[2]
            limits += [
                (jitter / np.maximum(slopes, 1e-3)).min(),
                _THICKNESS_VOXELS[1] * voxel[:2].max(),
            ]
        return float(max(min(limits), _THICKNESS_VOXELS[0] * voxel[:2].min()))

    def _cut_sheets(self, distances: Doubles, dithers: Doubles) -> None:
        places = distances / self.thickness_mm - dithers[:, None]
        first = np.floor(places.min(axis=1) - _SLACK)
        counts = (np.floor(places.max(axis=1) + _SLACK) - first + 1).astype(np.intp)
        self.exposures = own = np.zeros(len(first), _kernels.SHEET_EXPOSURE)
        self._sheet_form = self._in_plane(3) / self.thickness_mm - np.outer(
            first + dithers, [0, 0, 1]
        )
        # The kernel rounds a line's place down to a phase.
        in_frame = 2 * self.margin + 0.5 / _kernels.PHASES
        self._column_form = self._in_plane(0) + in_frame * self._in_plane(2)
        own["column"], own["depth"], own["sheet"] = (
            self._column_form,
            self._in_plane(2),
            self._sheet_form,
        )
        own["near_depth"], own["thickness_mm"] = self._near, self.thickness_mm
        own["sheets"], own["first_sheet"] = counts, counts.cumsum() - counts
        self.view_exposures = np.searchsorted(
            self._given.views, np.arange(self._given.views[-1] + 2)
        )

        self.sheets = np.zeros(counts.sum(), _kernels.SHEET)
        self._owners = np.arange(len(own)).repeat(counts)
        self._numbers = np.arange(len(self.sheets)) - own["first_sheet"][self._owners]
        self.first_distances_mm = (first + dithers + 0.5) * self.thickness_mm
        self._distances = self.first_distances_mm[self._owners] + self._numbers * self.thickness_mm
        self._depths = np.ones(len(self.sheets))
        if self._given.through_pinholes:
            self._depths = np.maximum(self._distances, self._near)

    def _find_layers(self) -> None:
        """Runs of an exposure's sheets that have one blur."""
        kinds, self._blur_of = self._given.kinds[self._owners], np.zeros(len(self.sheets), np.intp)
        for number, (kind, layer, _) in enumerate(self._blurs):
            self._blur_of[(kinds == kind) & (self._distances > layer.near_mm)] = number
        firsts = np.flatnonzero((self._numbers == 0) | (np.diff(self._blur_of, prepend=-1) != 0))
        counts, blurs = np.diff(firsts, append=len(self.sheets)), self._blur_of[firsts]
        self.layers = np.zeros(len(firsts), _kernels.LAYER)
        self.layers["sheets"] = self._numbers[firsts, None] + np.outer(counts, [0, 1])
        self.layers["response"], self.layers["blur_radius"] = kinds[firsts], self._radii[blurs]
        self.layers["blur_taps"] = self._tap_starts[blurs]
        self._first_sheets, self._layer_owners = firsts, self._owners[firsts]
        ends = np.searchsorted(self._layer_owners, np.arange(len(self.exposures) + 1))
        self.exposures["layers"] = np.column_stack([ends[:-1], ends[1:]])

    def _weigh_columns(self) -> None:
        across = self._given.frames[:, 0] @ self._lines.affine[:3, :2]  # mm for a plane and a line
        per_mm = np.array([each.pixels_per_mm[0] for each in self._given.optics])[self._given.kinds]
        steps = (across * per_mm[:, None])[self._owners] / self._depths[:, None]
        second = np.hypot(*steps.T)
        third = np.array([each for *_, each in self._blurs])[self._blur_of]
        if not self._blur:
            spread, aligned = (
                self._lines.spread * steps[:, 1] ** 2,
                not self._given.through_pinholes,
            )
            second, third = like_bilinear(second, spread, aligned=aligned)
        self.splats, self.sheets["splat"], self.sheets["splat_taps"] = splat_tables(second, third)

    def _weigh_rows(self) -> None:
        middle, at_zero, step = self._row_forms()[self._owners].T
        row, step = middle + 2 * self.margin + at_zero / self._depths, step / self._depths
        # Most sheets of a circular orbit are alike, to well within a hundredth of a pixel.
        keys = np.rint(row * 1024) * 2**30 + np.rint(step * 2**18).clip(-(2**28), 2**28)
        _, firsts, self.sheets["resampling"] = np.unique(keys, True, True)
        self.resamplings = ways = np.zeros(len(firsts), _kernels.RESAMPLING)
        ways["row"], ways["step"] = row[firsts], step[firsts]
        ways["width"], ways["third"] = self._row_boxes(np.abs(step[firsts]))

    def _row_boxes(self, spacing: Doubles) -> tuple[Doubles, Doubles]:
        if not self._given.through_pinholes and self._lines.matrix is None:
            return spacing, 0 * spacing  # every sheet would ripple alike
        aligned = (spacing > COARSE_ROWS) & (self._blur or not self._given.through_pinholes)
        return like_bilinear(spacing, self._lines.spread * spacing**2, aligned=aligned)

    def _reach(self, owners: Indices, sheets: Doubles, boxes: Doubles) -> tuple[Doubles, Doubles]:
        """[2, row, box]: the lowest and highest sheet coordinates, and columns, of boxes' lines.

        Each row is for one exposure, and for its sheets from the first up to the second.
        """
        forms = np.stack([self._sheet_form, self._column_form, self._in_plane(2)], axis=-1)
        corners = rectangle(boxes[:, 0], boxes[:, 1]) @ forms[owners, None]
        low = sheets[:, 0] - _SLACK
        if self._given.through_pinholes:
            nearest = (
                0.99 * self._near - self.first_distances_mm[owners]
            ) / self.thickness_mm + 0.5
            low = np.maximum(low, nearest)
        points, exists = within_band(corners, low[:, None], sheets[:, 1:] + _SLACK)
        columns = points[..., 1] / np.maximum(points[..., 2], self._near)
        return np.array(extent(points[..., 0], exists)), np.array(extent(columns, exists))

    def _taps_within(self, columns: Doubles, taps: Indices) -> Doubles:
        """The first and the end column of lines with these lowest and highest places."""
        low, high = columns[0] - _SLACK - (taps - 2) / 2, columns[1] + _SLACK - (taps - 2) / 2
        return np.array([np.floor(low), np.floor(high) + taps])

    def _place_patches(self) -> None:
        layers, owners = self.layers, self._layer_owners
        sheets, columns = self._reach(owners, layers["sheets"], self._boxes)
        taps = np.maximum.reduceat(self.sheets["splat_taps"], self._first_sheets)[:, None]
        own = np.clip(
            np.floor(sheets + [[[-_SLACK]], [[_SLACK]]]),
            layers["sheets"][:, :1],
            layers["sheets"][:, 1:] - 1,
        )
        first_sheet = self.exposures["first_sheet"][owners, None]
        ways = self.resamplings[self.sheets["resampling"][first_sheet + own.astype(np.intp)]]
        landings = ways["row"] + ways["step"] * np.nan_to_num(self._boxes[:, 2]).T[:, None, None]
        reach = (1 + (ways["width"] + ways["third"]).max(axis=0)) / 2 + _SLACK
        rows = np.array(
            [
                np.ceil(landings.min(axis=(0, 1)) - reach),
                np.floor(landings.max(axis=(0, 1)) + reach) + 1,
            ]
        )

        self.patches = np.zeros(columns.shape[1:], _kernels.PATCH)
        radius, exists = layers["blur_radius"][:, None], sheets[0] <= sheets[1]
        ranges = {"column": (self._taps_within(columns, taps), taps - 1), "row": (rows, 0)}
        lit = {
            name: self._open_pixels(axis)[layers["response"]] for axis, name in enumerate(ranges, 1)
        }
        for name, (ends, beyond) in ranges.items():
            ends[:] = ends.clip(
                lit[name][:, :1] - radius - beyond, lit[name][:, 1:] + radius + beyond
            )
            exists &= ends[0] < ends[1]
        for name, (ends, _) in ranges.items():
            self.patches[name], self.patches[f"{name}s"] = (
                ends[0] * exists,
                (ends[1] - ends[0]) * exists,
            )
            low, high = (
                extent(ends[0], exists)[0] - radius[:, 0],
                extent(ends[1], exists)[1] + radius[:, 0],
            )
            window = np.column_stack([low, high]).clip(lit[name][:, :1], lit[name][:, 1:])
            layers[f"{name}s"] = np.column_stack([window.min(axis=1), window[:, 1]])

        sizes = self.patches["rows"].astype(np.int64) * self.patches["columns"]
        starts = np.concatenate([0 * sizes[:1], sizes.cumsum(axis=0)])
        views = self._given.views[owners]
        of_views = starts[np.searchsorted(views, np.arange(views[-1] + 2))]
        self.patches["offset"], self.sizes = (
            starts[:-1] - of_views[views],
            np.diff(of_views, axis=0),
        )

    def _open_pixels(self, other_axis: int) -> Indices:
        """[optics]: the first pixel of the frame that counts, and one past the last."""
        is_open = np.asarray(self.responses.any(axis=other_axis))
        ends = is_open.argmax(axis=1), is_open.shape[1] - is_open[:, ::-1].argmax(axis=1)
        return np.column_stack(ends) + 2 * self.margin

    def sheet_windows(self, blocks: slice) -> Indices:
        """[sheet]: the first and the end column that the lines of some blocks reach in it."""
        bands = self._numbers[:, None] + np.array([0.0, 1.0])
        columns = self._reach(self._owners, bands, self._boxes[blocks])[1]
        ends = self._taps_within(columns, self.sheets["splat_taps"][:, None])
        layers = np.searchsorted(self._first_sheets, np.arange(len(self.sheets)), "right") - 1
        patches = self.patches[layers, blocks]
        ends = ends.clip(patches["column"], patches["column"] + patches["columns"])
        exists = ends[0] < ends[1]
        windows = np.column_stack([extent(ends[0], exists)[0], extent(ends[1], exists)[1]])
        return (windows * exists.any(axis=1)[:, None]).astype(np.intp)
