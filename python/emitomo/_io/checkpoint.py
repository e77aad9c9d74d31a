"""Checkpoints: the image after an iteration, and digests of all that it depends on."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Floats, canonical
from emitomo._core.errors import InputError

from . import archive
from .output import as_plain, require_writable

FORMAT_VERSION = 2


class Checkpoint:
    """A .npz file of `image`, and of JSON text in `header`.

    Version 2 has further images, and `state` in its header, with a digest of its own. A file
    without them is version 1.
    """

    def __init__(self, path: Path, parts: Mapping[str, ArrayLike]) -> None:
        require_writable(path)
        self.path = path
        self.digests = {name: _digest(part) for name, part in parts.items()}

    def load(
        self, iterations: float, shape: tuple[int, ...]
    ) -> tuple[int, dict[str, Any], dict[str, Floats]]:
        """The iterations done, the method's numbers and its images; 0 if there is no file."""
        if not self.path.exists():
            return 0, {}, {}
        with archive.opened(self.path, "a checkpoint", FORMAT_VERSION) as (header, arrays):
            done = self._check(header, iterations)
            if header["format_version"] > 1 and header["state_digest"] != _state_digest(header):
                raise InputError("is damaged: the solver's state has been changed")
            images = {name: arrays[name] for name in header.get("images", ["image"])}
            for image in images.values():
                if image.shape != shape or image.dtype != "<f4" or not np.isfinite(image).all():
                    raise InputError("is damaged: its image does not fit")
            return done, dict(header.get("state", {})), images

    def is_resumable(self) -> bool:
        if not self.path.exists():
            return False
        with archive.opened(self.path, "a checkpoint", FORMAT_VERSION) as (header, _):
            return bool(header["digests"] == self.digests)

    def save(self, done: int, images: dict[str, Floats], state: dict[str, Any]) -> None:
        header: dict[str, Any] = {"format_version": 1, "iterations": done, "digests": self.digests}
        if state:
            header |= {"format_version": FORMAT_VERSION, "images": list(images), "state": state}
            header["state_digest"] = _state_digest(header)
        stored = {name: image.astype("<f4", copy=False) for name, image in images.items()}
        archive.write(self.path, header, stored)

    def _check(self, header: dict[str, object], iterations: float) -> int:
        done, digests = header["iterations"], header["digests"]
        if not (isinstance(done, int) and isinstance(digests, dict)):
            raise TypeError
        if changed := [n for n in digests | self.digests if digests.get(n) != self.digests.get(n)]:
            advice = "remove it, or name another file"
            if "collimators" in changed:
                advice += ". If it ignored the header's collimator, give `collimator='none'`"
            raise InputError(f"is from a run with other {', '.join(changed)}; {advice}")
        if not 0 < done <= iterations:
            raise InputError(f"is from after iteration {done}, and only {iterations} are asked for")
        return done


def _state_digest(header: dict[str, Any]) -> str:
    text = json.dumps([header["images"], header["state"]], sort_keys=True, default=as_plain)
    return hashlib.sha256(text.encode()).hexdigest()


def _digest(part: ArrayLike) -> str:
    digest = hashlib.sha256(str(np.shape(part)).encode())
    digest.update(canonical(part).data)
    return digest.hexdigest()
