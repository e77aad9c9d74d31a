"""A prior that follows the anatomy in a CT or MR image."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emitomo._core.arrays import Floats, positive_integer
from emitomo._core.assignment import immutable
from emitomo._core.errors import InputError

from ._pairwise import DIRECTIONS, NEIGHBOURS, Pairwise, checked_relative

_POTENTIALS = ("relative_difference", "quadratic")


@immutable
@dataclass(frozen=True, eq=False, repr=False)
class Bowsher(Pairwise):
    """A prior that smooths each voxel only with the neighbours most like it in a guide image.

    Each voxel chooses those of its 26 neighbours that differ least from it in the guide, and all
    that tie with the last of them. So where the guide is flat, this is the unguided prior.

    The penalty is that of `RelativeDifference` or `Quadratic`, in the same unit, with each weight
    `w_jk` multiplied by `(b_jk + b_kj) / 2`. Here `b_jk` is 1 if voxel j chooses k, and otherwise
    0. The method is from Bowsher et al., IEEE Nuclear Science Symposium Conference Record,
    2488-2492 (2004).

    Args:
        guide: A CT or MR `Image` that is aligned with the scan, on any grid and in any unit. It is
            resampled to the image's grid, and is 0 beyond its own. An array is not resampled.
        neighbours: How many neighbours each voxel chooses, from 1 to 26. The default follows
            Schramm et al., IEEE Trans. Med. Imaging 37, 590-603 (2018), who chose 4 of the nearest
            18.
        potential: The form of the penalty, 'relative_difference' or 'quadratic'.
        gamma: How well edges are kept, as in `RelativeDifference`. It is only for that potential.
        epsilon: A small value in the image's unit, as in `RelativeDifference`. It too is only for
            that potential.
        kappa: A factor for each voxel, as in `Quadratic`.
        voxel_mm: The size of a voxel in mm, as in `Quadratic`, except that the guide's grid comes
            before kappa's.

    Example:
        >>> prior = emitomo.priors.Bowsher(emitomo.read_image("ct.nii.gz"), neighbours=6)
        >>> image = emitomo.reconstruct(emitomo.read_spect("scan.hs"), prior=prior)
    """

    guide: ArrayLike
    _: KW_ONLY
    neighbours: int = 4
    potential: str = "relative_difference"
    gamma: float = 2.0
    epsilon: float | None = None
    kappa: ArrayLike | None = None
    voxel_mm: ArrayLike | None = None

    _MAPS = ("guide", "kappa")

    def __post_init__(self) -> None:
        if "guide" not in self._maps():
            raise InputError("guide must be an Image or a 3D array, not None")
        super().__post_init__()
        vars(self).update(checked_relative(self.gamma, self.epsilon))
        vars(self)["neighbours"] = positive_integer(self.neighbours, "neighbours")
        if self.neighbours > len(NEIGHBOURS):
            raise InputError(f"neighbours must be at most 26, not {self.neighbours}")
        if self.potential not in _POTENTIALS:
            choices = " or ".join(map(repr, _POTENTIALS))
            raise InputError(f"potential must be {choices}, not {self.potential!r}")
        if self.potential == "quadratic" and (self.gamma, self.epsilon) != (Bowsher.gamma, None):
            raise InputError("gamma and epsilon have no effect with potential='quadratic'")

    def _relative(self) -> tuple[float, float] | None:
        return None if self.potential == "quadratic" else (self.gamma, self.epsilon or 0.0)

    @cached_property
    def _chosen(self) -> NDArray[np.int32]:
        return _link_most_similar(np.asarray(self.guide), self.neighbours)

    def _links(self) -> NDArray[np.int32]:
        return self._chosen

    def _cropped(self, first: int, end: int) -> dict[str, Any]:
        # The choice is made in the whole guide, as a halo's voxels look beyond the halo.
        return super()._cropped(first, end) | {"_chosen": self._chosen[first:end]}

    def _with(self, changes: dict[str, Any]) -> Self:
        changed = super()._with(changes)
        if "guide" in changes and "_chosen" not in changes:
            vars(changed).pop("_chosen", None)
        return changed


def _link_most_similar(guide: Floats, count: int) -> NDArray[np.int32]:
    """Two bits for each direction: how many of that pair's voxels choose the other.

    It goes plane by plane, to stay in the cache.
    """
    ny, nz = guide.shape[1:]
    bordered = np.pad(guide, 1, constant_values=np.inf)

    def beside(array: Floats, i: int, step: tuple[int, ...]) -> Floats:
        x, y, z = (1 + each for each in step)
        return array[i + x, y : y + ny, z : z + nz]

    limits = np.zeros_like(bordered)  # the largest difference that each voxel accepts
    for i, plane in enumerate(guide):
        least = [np.full_like(plane, np.inf)] * count  # in rising order
        for step in NEIGHBOURS:
            difference = np.abs(beside(bordered, i, step) - plane)
            for n, kept in enumerate(least):
                least[n], difference = np.minimum(kept, difference), np.maximum(kept, difference)
        limits[i + 1, 1:-1, 1:-1] = least[-1]

    links = np.zeros(guide.shape, np.int32)
    for i, plane in enumerate(guide):
        for n, step in enumerate(DIRECTIONS):
            difference = np.abs(beside(bordered, i, step) - plane)
            for chooser in ((0, 0, 0), step):
                links[i] += (difference <= beside(limits, i, chooser)) * np.int32(4**n)
    return links
