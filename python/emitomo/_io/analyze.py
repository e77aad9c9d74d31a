"""Where an Analyze 7.5 image lies, with what SPM adds to the format."""

from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.errors import warn
from emitomo._core.grid import Grid

# By the field `orient`: transverse, coronal and sagittal, and then each flipped.
_AXES = ("LAS", "LSA", "ASL", "LPS", "LIA", "AIL")
_MM_PER_UNIT = {b"cm": 10.0, b"um": 0.001, b"m": 1000.0}


def placement(path: Path, stored: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Arguments of StoredImage, from nibabel's image."""
    header, mat = stored.header, Path(stored.file_map["mat"].filename)
    if mat.is_file() and mat.stat().st_size:
        from scipy.io import whosmat

        # SPM99's matrix M leaves left and right to a setting of each site.
        flip_is_known = any(name == "mat" for name, *_ in whosmat(mat))
        grid, rule = Grid(shape, stored.affine), f"SPM's matrix in {mat.name}"
        if flip_is_known:
            return {"grid": grid, "oriented": True, "has_affine": True, "placement": rule}
        return _doubted(grid, rule)

    code = int.from_bytes(header["orient"].item()[:1])
    axes = _AXES[code % 48 if code % 48 < len(_AXES) else 0]  # some write it as a digit
    unit = header["vox_units"].item().strip(b" .\0").lower()
    voxel = np.abs(header["pixdim"][1:4]) * _MM_PER_UNIT.get(unit, 1.0)
    origin, sides = header["origin"][:3].astype(float), np.array(shape)
    centre, rule = np.zeros(3), "the middle of the array"
    if origin.any() and ((origin > -sides) & (origin < 2 * sides)).all():
        centre, rule = ((sides + 1) / 2 - origin) * voxel, "SPM's origin"  # which counts from 1
    elif (
        origin.any() and not header["origin"].tobytes().strip(b"\0").decode("latin-1").isprintable()
    ):
        warn(f"{path}: its 'origin' is far outside the image, and is ignored")
    return _doubted(Grid.centred(shape, voxel.tolist(), axes=axes, centre_mm=centre), rule)


def _doubted(grid: Grid, rule: str) -> dict[str, Any]:
    doubt = "gives no orientation that tells left from right, as Analyze files do not"
    return {"grid": grid, "oriented": False, "doubt": doubt, "placement": rule}
