"""Plain pictures from a camera, such as floods."""

from pathlib import Path

from emitomo._core.arrays import Floats
from emitomo._core.errors import InputError
from emitomo._io import npy
from emitomo._io.interfile.data import read_data
from emitomo._io.interfile.header import Header
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.text import PathLike, naming


def read_planar(path: PathLike) -> Floats:
    """Read planar pictures, such as a flood, as a plain array.

    Args:
        path: An Interfile, DICOM or .npy file.

    Returns:
        The counts, indexed [frame, row, column].

    Example:
        >>> emitomo.read_planar("flood.npy").shape
        (1, 8, 16)
    """
    path = Path(path)
    kind = kind_of(path)
    with naming(path):
        if kind is Kind.NPY:
            return npy.read_array(path, planar=True)
        if kind is Kind.INTERFILE:
            header = Header(path)
            frames = header.first_of(
                "total number of images", "number of projections", "matrix size [3]"
            )
            sides = header.integer("matrix size [2]"), header.integer("matrix size [1]")
            return read_data(header, (header.integer(frames, 1), *sides))
        if kind is Kind.DICOM and path.is_file():
            from emitomo._io.dicom import dataset as dicom
            from emitomo._io.dicom import spect as dicom_spect

            return dicom_spect.read_counts(path, dicom.read_header(path))
        raise InputError("is not a picture in Interfile, DICOM or .npy")
