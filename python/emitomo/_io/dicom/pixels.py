"""DICOM pixels in the JPEG family, whose decoders pydicom does not carry."""

from typing import Any

import numpy as np
from pydicom import Dataset, uid
from pydicom.encaps import generate_frames

from emitomo._core.errors import InputError

_DECODERS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg8_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
}
_ALWAYS_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
_END_MARKER = b"\xff\xd9"


def stored_values(dataset: Dataset, shape: tuple[int, int, int]) -> Any:
    """[frame, row, column]."""
    syntax = dataset.file_meta.get("TransferSyntaxUID")
    if syntax in _DECODERS:
        return _decoded(dataset, shape)
    if syntax and syntax not in (*uid.UncompressedTransferSyntaxes, uid.RLELossless):
        raise InputError(f"has the TransferSyntaxUID '{syntax.name[:80]}', which is not supported")
    return dataset.pixel_array.reshape(shape)


def is_lossy(header: Dataset) -> bool:
    syntax = header.file_meta.get("TransferSyntaxUID")
    stated = str(header.get("LossyImageCompression") or "")
    may_be = syntax in (uid.JPEGLSNearLossless, uid.JPEG2000, uid.HTJ2K)
    return stated == "01" or syntax in _ALWAYS_LOSSY or (may_be and stated != "00")


def _decoded(dataset: Dataset, shape: tuple[int, int, int]) -> Any:
    import imagecodecs

    syntax = dataset.file_meta.TransferSyntaxUID
    streams = list(generate_frames(dataset.PixelData, number_of_frames=shape[0]))
    if len(streams) != shape[0]:
        raise InputError(f"holds {len(streams)} compressed frames, and NumberOfFrames {shape[0]}")
    values = np.empty(shape, np.int64)
    for number, (frame, stream) in enumerate(zip(values, streams, strict=True), 1):
        damaged = f"frame {number} is too short or damaged, as {syntax.name.partition(',')[0]}"
        # The JPEG decoder would make up the rest of a frame that is cut off.
        if _END_MARKER not in stream.rstrip(b"\0")[-16:]:
            raise InputError(damaged)
        try:
            decoded = _decoded_frame(getattr(imagecodecs, _DECODERS[syntax]), stream, shape[1:])
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{damaged}: {' '.join(str(error).split())[:100]}") from None
        frame[:] = decoded
    # Most of these codecs know nothing of signs, so the header says how to take the bits.
    span = 1 << int(dataset.BitsStored)
    values &= span - 1
    if dataset.PixelRepresentation:
        values[values >= span // 2] -= span
    return values


def _decoded_frame(decode: Any, stream: bytes, shape: tuple[int, ...]) -> Any:
    """Into a buffer, so that a damaged stream cannot claim all the memory."""
    buffer = bytearray(4 * shape[0] * shape[1])
    if (frame := decode(stream, out=buffer)).shape != shape:
        raise ValueError("its size is not that of Rows and Columns")
    return frame
