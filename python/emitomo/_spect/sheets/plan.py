"""The records that the kernel works from. csrc/sheet/model.h describes them."""

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import Doubles, Floats, Indices

from .cutting import SLACK, Sheets, choose_thickness
from .footprints import like_bilinear, row_boxes, splat_tables
from .layers import Blurs
from .polygons import extent, rectangle, within_band
from .sight import Sight

_WIDEST_THIRD = 3  # pixels


class Plan:
    """`view_numbers` count within each exposure's orbit. `mu_per_mm` is a typical value."""

    def __init__(
        self,
        sight: Sight,
        view_numbers: Indices,
        responses: Floats,
        bounds: Indices,
        *,
        blur: bool,
        mu_per_mm: float,
    ) -> None:
        self.sight, self.responses, self.bounds = sight, responses, bounds
        blurs, views = Blurs(sight, blur=blur), sight.exposures.views
        self.margin, self.blur_taps = blurs.margin, blurs.taps
        thickness_mm = choose_thickness(sight, blurs.thinnest_mm, mu_per_mm)
        self.cut = cut = Sheets(sight, thickness_mm, view_numbers)
        self.view_exposures = np.searchsorted(views, np.arange(views[-1] + 2))
        # The kernel counts columns in its frame, and rounds a line's place down to a phase.
        self._column = sight.column + (2 * self.margin + 0.5 / _kernels.PHASES) * sight.w

        self.exposures = own = np.zeros(len(views), _kernels.SHEET_EXPOSURE)
        own["column"], own["depth"], own["sheet"] = self._column, sight.w, cut.form
        own["near_depth"], own["thickness_mm"] = sight.least_w, thickness_mm
        own["sheets"], own["first_sheet"] = cut.counts, cut.firsts
        self.sheets = np.zeros(len(cut.owners), _kernels.SHEET)
        blur_numbers = blurs.at(sight.exposures.kinds[cut.owners], cut.distances_mm)
        self._find_layers(blurs, blur_numbers)
        self._weigh_columns(blurs.splat_boxes[blur_numbers] if blur else None)
        self._weigh_rows(blur)
        self._place_patches()
        self._lay_out_patches()

    def _find_layers(self, blurs: Blurs, blur_numbers: Indices) -> None:
        """Runs of an exposure's sheets that have one blur."""
        firsts = np.flatnonzero((self.cut.numbers == 0) | (np.diff(blur_numbers, prepend=-1) != 0))
        counts, own = np.diff(firsts, append=len(self.sheets)), blur_numbers[firsts]
        self.layers = layers = np.zeros(len(firsts), _kernels.LAYER)
        layers["sheets"] = self.cut.numbers[firsts, None] + np.outer(counts, [0, 1])
        layers["response"] = np.take(blurs.kinds, own)
        layers["blur_radius"], layers["blur_taps"] = blurs.radii[own], blurs.tap_starts[own]
        self._first_sheets, self._layer_owners = firsts, self.cut.owners[firsts]
        ends = np.searchsorted(self._layer_owners, np.arange(len(self.exposures) + 1))
        self.exposures["layers"] = np.column_stack([ends[:-1], ends[1:]])

    def _weigh_columns(self, blur_boxes: Doubles | None) -> None:
        given, lines = self.sight.exposures, self.sight.lines
        across_mm = given.frames[:, 0] @ lines.affine[:3, :2]  # for a plane and for a line
        per_mm = np.array([each.pixels_per_mm[0] for each in given.optics])[given.kinds]
        steps = (across_mm * per_mm[:, None])[self.cut.owners] / self.cut.w[:, None]
        spacing, spread = np.hypot(*steps.T), lines.spread * steps[:, 1] ** 2
        if blur_boxes is None:
            boxes = like_bilinear(spacing, spread, aligned=not self.sight.is_pinhole)
        else:
            boxes = spacing, np.sqrt(np.clip(blur_boxes - 12 * spread, 0, _WIDEST_THIRD**2))
        self.splats, self.sheets["splat"], self.sheets["splat_taps"] = splat_tables(*boxes)

    def _weigh_rows(self, blur: bool) -> None:
        sight, owners, w = self.sight, self.cut.owners, self.cut.w
        row = sight.middle_row[owners] + 2 * self.margin + sight.row[owners] / w
        step = sight.step[owners] / w
        # Most sheets of a circular orbit are alike, to well within a hundredth of a pixel.
        keys = np.rint(row * 1024) * 2**30 + np.rint(step * 2**18).clip(-(2**28), 2**28)
        _, firsts, self.sheets["resampling"] = np.unique(keys, True, True)
        self.resamplings = ways = np.zeros(len(firsts), _kernels.RESAMPLING)
        ways["row"], ways["step"] = row[firsts], step[firsts]
        ways["width"], ways["third"] = row_boxes(sight, np.abs(step[firsts]), blur=blur)

    def _reach(self, owners: Indices, sheets: Doubles, boxes: Doubles) -> tuple[Doubles, Doubles]:
        """[2, n, box]: the lowest and highest sheet coordinates, and columns, of boxes' lines.

        Entry n is for one exposure, and for its sheets from the first up to the second.
        """
        sight, cut = self.sight, self.cut
        forms = np.stack([cut.form, self._column, sight.w], axis=-1)
        corners = rectangle(boxes[:, 0], boxes[:, 1]) @ forms[owners, None]
        low = sheets[:, 0] - SLACK
        if sight.is_pinhole:
            nearest_mm = 0.99 * sight.least_w - cut.first_distances_mm[owners]
            low = np.maximum(low, nearest_mm / cut.thickness_mm + 0.5)
        points, exists = within_band(corners, low[:, None], sheets[:, 1:] + SLACK)
        columns = points[..., 1] / np.maximum(points[..., 2], sight.least_w)
        return np.array(extent(points[..., 0], exists)), np.array(extent(columns, exists))

    def _rows_reached(self, places: Doubles) -> Doubles:
        """[first or end, layer, block], from the lowest and highest sheet coordinates."""
        own = self.layers["sheets"]
        places = np.floor(places + SLACK * np.reshape([-1, 1], (2, 1, 1)))
        numbers = places.clip(own[:, :1], own[:, 1:] - 1).astype(np.intp)
        sheets = self.cut.firsts[self._layer_owners, None] + numbers
        ways = self.resamplings[self.sheets["resampling"][sheets]]
        points = np.nan_to_num(self.sight.boxes[:, 2]).T[:, None, None]
        landings = ways["row"] + ways["step"] * points
        reach = (1 + (ways["width"] + ways["third"]).max(axis=0)) / 2 + SLACK
        low, high = landings.min(axis=(0, 1)) - reach, landings.max(axis=(0, 1)) + reach
        return np.array([np.ceil(low), np.floor(high) + 1])

    def _place_patches(self) -> None:
        """And the windows of the layers. Both keep to what can reach an open pixel."""
        layers = self.layers
        places, columns = self._reach(self._layer_owners, layers["sheets"], self.sight.boxes)
        taps = np.maximum.reduceat(self.sheets["splat_taps"], self._first_sheets)[:, None]
        radius, exists = layers["blur_radius"][:, None], places[0] <= places[1]
        sides = (
            ("column", _columns_reached(columns, taps), self._open_pixels(1), radius + taps - 1),
            ("row", self._rows_reached(places), self._open_pixels(2), radius),
        )
        for _, ends, (first_open, end_open), beyond in sides:
            ends.clip(first_open - beyond, end_open + beyond, out=ends)
            exists &= ends[0] < ends[1]
        self.patches = np.zeros(exists.shape, _kernels.PATCH)
        for name, (first, end), open_pixels, _ in sides:
            self.patches[name], self.patches[f"{name}s"] = first * exists, (end - first) * exists
            low, high = extent(first - radius, exists)[0], extent(end + radius, exists)[1]
            window = np.column_stack([low, high]).clip(*open_pixels)
            layers[f"{name}s"] = np.column_stack([window.min(axis=1), window[:, 1]])

    def _open_pixels(self, other_axis: int) -> Indices:
        """[first or end, layer, 1]: the pixels of the frame that count."""
        is_open = np.asarray(self.responses.any(axis=other_axis))
        ends = is_open.argmax(axis=1), is_open.shape[1] - is_open[:, ::-1].argmax(axis=1)
        return np.array(ends)[:, self.layers["response"], None] + 2 * self.margin

    def _lay_out_patches(self) -> None:
        """`sizes` becomes [view, block]: the floats of all its patches."""
        sizes = self.patches["rows"].astype(np.int64) * self.patches["columns"]
        starts = np.concatenate([0 * sizes[:1], sizes.cumsum(axis=0)])
        views = self.sight.exposures.views[self._layer_owners]
        of_views = starts[np.searchsorted(views, np.arange(views[-1] + 2))]
        self.patches["offset"] = starts[:-1] - of_views[views]
        self.sizes = np.diff(of_views, axis=0)

    def sheet_windows(self, blocks: slice) -> Indices:
        """[sheet]: the first and the end column that the lines of some blocks reach in it."""
        boxes = self.sight.boxes[blocks]
        box = np.stack([np.nanmin(boxes[..., 0], axis=0), np.nanmax(boxes[..., 1], axis=0)], axis=1)
        bands = self.cut.numbers[:, None] + np.array([0.0, 1.0])
        columns = self._reach(self.cut.owners, bands, box[None])[1][..., 0]
        patches = self.patches[:, blocks]
        exists, first = patches["columns"] > 0, patches["column"]
        limits = np.array([extent(first, exists)[0], extent(first + patches["columns"], exists)[1]])
        limits = limits.repeat(np.diff(self.layers["sheets"])[:, 0], axis=1)
        first, end = _columns_reached(columns, self.sheets["splat_taps"])
        first, end = np.maximum(first, limits[0]), np.minimum(end, limits[1])
        return (np.column_stack([first, end]) * (first < end)[:, None]).astype(np.intp)


def _columns_reached(places: Doubles, taps: Indices) -> Doubles:
    """The first and the end column of lines with these lowest and highest places."""
    low, high = places[0] - SLACK - (taps - 2) / 2, places[1] + SLACK - (taps - 2) / 2
    return np.array([np.floor(low), np.floor(high) + taps])
