"""Three letters that say where x, y and z point in the patient."""

import numpy as np

from .arrays import Doubles
from .errors import InputError

DEFAULT_AXES = "LPI"

# The scanner's axes for each way to lie in it, under DICOM's names: head or feet first, then
# supine, prone, or on the right or left side.
POSITION_AXES = {
    "HFS": "LPI",
    "HFP": "RAI",
    "HFDR": "ARI",
    "HFDL": "PLI",
    "FFS": "RPS",
    "FFP": "LAS",
    "FFDR": "PRS",
    "FFDL": "ALS",
}
_POSITIVE, _NEGATIVE = "RAS", "LPI"


def parse_axes(axes: str) -> str:
    """Axes such as 'LPI', from those or from a patient position such as 'HFS'."""
    letters = str(axes).strip().upper()
    letters = POSITION_AXES.get(letters, letters)
    if sorted(letters.translate(str.maketrans(_NEGATIVE, _POSITIVE))) != sorted(_POSITIVE):
        raise InputError(
            f"axes must be one letter from each of R/L, A/P and S/I, such as LPI, "
            f"or one of {', '.join(POSITION_AXES)}; not {axes!r}"
        )
    return letters


def axes_matrix(axes: str) -> Doubles:
    """The 4 x 4 matrix that takes coordinates along these axes to patient coordinates."""
    matrix = np.diag([0.0, 0.0, 0.0, 1.0])
    for axis, letter in enumerate(parse_axes(axes)):
        sign, letters = (1, _POSITIVE) if letter in _POSITIVE else (-1, _NEGATIVE)
        matrix[letters.index(letter), axis] = sign
    return matrix


def nearest_axes(affine: Doubles) -> str:
    cosines = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    closeness, letters = np.abs(cosines), [""] * 3
    for _ in range(3):
        direction, axis = np.unravel_index(closeness.argmax(), (3, 3))
        letters[axis] = (_POSITIVE if cosines[direction, axis] > 0 else _NEGATIVE)[direction]
        closeness[direction, :] = closeness[:, axis] = -1
    return "".join(letters)
