"""How each exposure sees the lines of a lattice."""

import itertools

import numpy as np

from emitomo._core.arrays import Doubles, Indices

from ..exposures import Exposures
from .lattice import Lines
from .polygons import rectangle


class Sight:
    """`column`, `w` and `distance` are [exposure, 3]: linear forms of a line's (plane, line, 1).

    The line lands on column / w. Its point k lands on row `middle_row` + (`row` + k * `step`) / w.
    """

    def __init__(self, exposures: Exposures, lines: Lines, bounds: Indices) -> None:
        self.exposures, self.lines, self.is_pinhole = exposures, lines, exposures.through_pinholes
        self.boxes = np.array([lines.box(*ends) for ends in itertools.pairwise(bounds)])
        low, high = np.nanmin(self.boxes[..., 0], axis=0), np.nanmax(self.boxes[..., 1], axis=0)
        centre = (low + high) / 2

        forms = exposures.matrices() @ lines.affine
        self.middle_row = np.array([e.matrix()[1, 1] for e in exposures.optics])[exposures.kinds]
        rest = forms[:, 1] - self.middle_row[:, None] * forms[:, 2]
        self.row, self.step = rest[:, :2] @ centre[:2] + rest[:, 3], forms[:, 1, 2]
        forms[:, :, 3] += forms[:, :, 2] * centre[2]  # what little they vary along a line
        self.column, _, self.w, self.distance = forms[..., [0, 1, 3]].swapaxes(0, 1)

        # Lines that are nearer are not seen. For parallel holes w is 1, so all are.
        self.least_w = float(np.linalg.norm(lines.spacing_mm)) if self.is_pinhole else 0.5
        self.centre_mm = self.distance @ [*centre[:2], 1]
        self.corners_mm = self.distance @ rectangle(*np.array([low, high]).T[:2]).T
        if self.is_pinhole:
            self.corners_mm = np.maximum(self.corners_mm, self.least_w)
        self.centre_spacing = float(np.mean(np.abs(self.step) / self.w_at(self.centre_mm)))  # rows

    def w_at(self, distances_mm: Doubles) -> Doubles:
        if self.is_pinhole:
            return np.maximum(distances_mm, self.least_w)
        return np.ones_like(distances_mm)
