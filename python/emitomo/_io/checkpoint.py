"""Checkpoints: the image after an iteration, and digests of all that it depends on."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Floats, canonical
from emitomo._core.errors import InputError

from . import archive
from .output import require_writable

FORMAT_VERSION = 1


class Checkpoint:
    """A .npz file of `image`, and of JSON text in `header`."""

    def __init__(self, path: Path, parts: Mapping[str, ArrayLike]) -> None:
        require_writable(path)
        self.path = path
        self.digests = {name: _digest(part) for name, part in parts.items()}

    def load(self, iterations: int, out: Floats) -> int:
        """Put the image in `out`, if the file is there, and return the iterations done."""
        if not self.path.exists():
            return 0
        with archive.opened(self.path, "a checkpoint", FORMAT_VERSION) as (header, arrays):
            done, image = self._check(header, iterations), arrays["image"]
            if image.shape != out.shape or image.dtype != "<f4" or not np.isfinite(image).all():
                raise InputError("is damaged: its image does not fit")
        out[:] = image
        return done

    def is_resumable(self) -> bool:
        if not self.path.exists():
            return False
        with archive.opened(self.path, "a checkpoint", FORMAT_VERSION) as (header, _):
            return bool(header["digests"] == self.digests)

    def save(self, done: int, image: Floats) -> None:
        header = {"format_version": FORMAT_VERSION, "iterations": done, "digests": self.digests}
        archive.write(self.path, header, {"image": image.astype("<f4", copy=False)})

    def _check(self, header: dict[str, object], iterations: int) -> int:
        done, digests = header["iterations"], header["digests"]
        if not (isinstance(done, int) and isinstance(digests, dict)):
            raise TypeError
        if changed := [n for n in digests | self.digests if digests.get(n) != self.digests.get(n)]:
            raise InputError(
                f"is from a run with other {', '.join(changed)}; remove it, or name another file"
            )
        if not 0 < done <= iterations:
            raise InputError(f"is from after iteration {done}, and only {iterations} are asked for")
        return done


def _digest(part: ArrayLike) -> str:
    digest = hashlib.sha256(str(np.shape(part)).encode())
    digest.update(canonical(part).data)
    return digest.hexdigest()
