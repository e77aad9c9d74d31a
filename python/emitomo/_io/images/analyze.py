"""Where an Analyze 7.5 image lies, with what SPM adds to the format."""

from io import BytesIO
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from emitomo._core.errors import warn
from emitomo._core.grid import Grid
from emitomo._io.text import DAMAGE

# By the field `orient`: transverse, coronal and sagittal, and then each flipped.
_AXES = ("LAS", "LSA", "ASL", "LPS", "LIA", "AIL")
_MM_PER_UNIT = {b"cm": 10.0, b"um": 0.001, b"m": 1000.0}


def load(path: Path) -> Any:
    """nibabel's image, if this is Analyze. It would fail on a .mat file that is not SPM's."""
    kinds = nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.Spm2AnalyzeImage
    kind = next((each for each in kinds if each.path_maybe_image(path)[0]), None)
    if kind is not nibabel.Spm2AnalyzeImage:
        return None
    files = nibabel.Spm2AnalyzeImage.filespec_to_file_map(path)
    files["mat"].fileobj = BytesIO()
    return nibabel.Spm2AnalyzeImage.from_file_map(files, mmap=False)


def placement(path: Path, stored: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Arguments of StoredImage, from nibabel's image."""
    header, mat = stored.header, Path(stored.file_map["mat"].filename)
    if mat.is_file() and (from_matrix := _from_matrix(mat, shape)):
        return from_matrix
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


def _from_matrix(path: Path, shape: tuple[int, ...]) -> dict[str, Any] | None:
    """SPM2's `mat` has left and right. SPM99's `M` leaves them to each site, and most flip."""
    from scipy.io.matlab import MatReadError, loadmat

    try:
        found = loadmat(path, variable_names=["mat", "M"])
        matrices = np.atleast_3d(found["mat" if "mat" in found else "M"]).astype(float)
        affine = matrices[..., 0].copy()
        affine[:, 3] = affine.sum(axis=1)  # its indices count from 1
        affine[0] *= 1 if "mat" in found else -1
        grid, rule = Grid(shape, affine), f"SPM's matrix in {path.name}"
    except (*DAMAGE, MatReadError, OSError):
        warn(f"{path} is damaged, or has no matrix of SPM's, and is ignored")
        return None
    if np.ptp(matrices, axis=2).any():
        warn(f"{path} has a matrix for each frame; taking the first for all")
    if "mat" in found:
        return {"grid": grid, "oriented": True, "has_affine": True, "placement": rule}
    return _doubted(grid, rule)


def _doubted(grid: Grid, rule: str) -> dict[str, Any]:
    doubt = "gives no orientation that tells left from right, as Analyze files do not"
    guess = {"oriented": False, "doubt": doubt, "lacks_only_sides": True}
    return {"grid": grid, "placement": rule, **guess}
