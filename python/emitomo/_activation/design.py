"""The scans of a study, and what is known of each."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Doubles, real_array
from emitomo._core.assignment import Assignable
from emitomo._core.errors import InputError
from emitomo._core.image import Image

FACTORS = ("subject", "condition", "block", "group")


def squeezed(name: str) -> str:
    """Names match whatever their case and spacing."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


class Design(Assignable):
    """The scans of an activation study, with the subject and the condition of each.

    Every column has one value for each image. `read_design` makes a design from a table.

    Args:
        images: The scans, as a list of images.
        subject: The subject of each scan. By default all are of one subject.
        condition: The task during each scan.
        block: The block of each scan. The permutation test exchanges labels only among the scans,
            or the subjects, of one block.
        group: The group of each scan's subject.
        scores: Columns of numbers, by name. A score that is NaN anywhere cannot be used.
        names: The names of the scans, for tables and messages.

    Example:
        >>> conditions, subjects = ["rest", "task", "rest", "task"], [1, 1, 2, 2]
        >>> images = [emitomo.read_image(f"{c}-{s}.nii.gz") for c, s in zip(conditions, subjects)]
        >>> design = emitomo.Design(images, subject=subjects, condition=conditions)
    """

    _ARGUMENTS = ("images", "names", "scores", "factors", *FACTORS)

    def __init__(
        self,
        images: Sequence[Image],
        *,
        subject: Sequence[Any] | None = None,
        condition: Sequence[Any] | None = None,
        block: Sequence[Any] | None = None,
        group: Sequence[Any] | None = None,
        scores: Mapping[str, Sequence[float]] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.images = list(images)
        if not self.images or not all(isinstance(each, Image) for each in self.images):
            raise InputError("a design needs a list of Images")
        self.names = list(names or (f"scan {n}" for n in range(1, len(self.images) + 1)))
        factors = dict(zip(FACTORS, (subject, condition, block, group), strict=True))
        for name, values in {**factors, **(scores or {}), "names": self.names}.items():
            if values is not None and len(values) != len(self.images):
                raise InputError(f"{name} has {len(values)} values for {len(self.images)} images")
        self.scores = {squeezed(name): values for name, values in (scores or {}).items()}
        self.factors: dict[str, NDArray[np.str_]] = {}
        for name, values in factors.items():
            spellings: dict[str, str] = {}
            texts = map(str, [""] * len(self.images) if values is None else values)
            self.factors[name] = np.array([spellings.setdefault(squeezed(t), t) for t in texts])

    def _rebuilt(self, changes: dict[str, Any]) -> "Design":
        own = {name: getattr(self, name) for name in ("images", "names", "scores")}
        # A factor that was never given fits any number of images.
        given = {name: values for name, values in self.factors.items() if any(map(str, values))}
        changed = {name: value for name, value in changes.items() if name != "factors"}
        arguments: dict[str, Any] = own | given | changed
        return Design(**arguments)

    def __repr__(self) -> str:
        return f"<Design of {len(self.images)} scans of {len(scans_by_subject(self))} subjects>"


def score_values(design: Design, name: str) -> Doubles:
    values = real_array(design.scores[name], f"the score {name!r}").astype(float)
    if not (known := np.isfinite(values)).all():
        raise InputError(f"the score {name!r} of {design.names[known.argmin()]} is not a number")
    return values


def scans_by_subject(design: Design) -> list[NDArray[np.intp]]:
    """The scans of each."""
    subjects = design.factors["subject"]
    return [np.flatnonzero(subjects == name) for name in dict.fromkeys(subjects)]
