"""A data folder of the PETRIC challenge."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.assignment import immutable
from emitomo._core.errors import FileError
from emitomo._core.image import Image
from emitomo._io.images.files import load_image, open_image
from emitomo._io.interfile.header import VERSION_KEY, Header
from emitomo._io.text import PathLike, naming, parse_number, read_text
from emitomo._pet.scan import PetScan
from emitomo.priors import RelativeDifference

from .corrections import ADDITIVE, MULTIPLICATIVE, PROMPTS, with_corrections
from .scans import read_pet

_FIRST_IMAGE, _KAPPA, _BETA = "OSEM_image.hv", "kappa.hv", "penalisation_factor.txt"
_DEFAULT_BETA, _EPSILON_OF_THE_PEAK = 1 / 700, 1e-3


@immutable
@dataclass(frozen=True, eq=False)
class PetricData:
    """The contents of a PETRIC data set, as `read_petric` returns them.

    Each attribute is an argument of `reconstruct`, or None if the folder lacks it.

    Attributes:
        scan: The `PetScan`, with the folder's multiplicative and additive terms.
        initial: The folder's OSEM image. The problem is posed on its grid.
        prior: The relative difference prior, with the folder's kappa.
        beta: The weight of that prior.

    Example:
        >>> data = emitomo.read_petric("petric")
        >>> options = {"initial": data.initial, "prior": data.prior, "beta": data.beta}
        >>> image = emitomo.reconstruct(data.scan, grid=data.initial.grid, iterations=2, **options)
    """

    scan: PetScan
    initial: Image | None = None
    prior: RelativeDifference | None = field(default=None, repr=False)
    beta: float | None = None


def petric_files(folder: Path) -> list[Path]:
    names = PROMPTS, MULTIPLICATIVE, ADDITIVE, _FIRST_IMAGE, _KAPPA, _BETA
    return [folder / name for name in names if (folder / name).is_file()]


def read_petric(folder: PathLike, **options: Any) -> PetricData:
    """Read a folder in the layout of the PETRIC reconstruction challenge.

    Args:
        folder: It holds prompts.hs, mult_factors.hs and additive_term.hs, and perhaps OSEM_image.hv
            and kappa.hv.
        **options: Other arguments of `read_pet`.

    Returns:
        A `PetricData`. Its scan reconstructs to the unit of the folder's own images.

    Example:
        >>> emitomo.read_petric("petric").scan.counts.shape
        (24, 9, 47)
    """
    folder = Path(folder)
    for name in (PROMPTS, MULTIPLICATIVE, ADDITIVE):
        if not (folder / name).is_file():
            raise FileError(f"{folder}: has no {name}, as a PETRIC folder must")
    options.setdefault("summed", False)  # the factors hold that
    scan = read_pet(folder / PROMPTS, **options)
    if not isinstance(scan, PetScan):
        raise FileError(f"{folder / PROMPTS}: holds no sinograms")
    scan = with_corrections(
        scan, multiplicative=folder / MULTIPLICATIVE, additive=folder / ADDITIVE
    )
    initial, kappa = (
        load_image(open_image(path, scanner=(scan.axes, scan.centre_mm))) if path.exists() else None
        for path in (folder / _FIRST_IMAGE, folder / _KAPPA)
    )
    if VERSION_KEY not in Header(folder / MULTIPLICATIVE):
        scan = _in_stirs_unit(scan, initial, options)
    if initial is None or kappa is None:
        return PetricData(scan, initial)
    beta = _DEFAULT_BETA
    if (folder / _BETA).exists():
        with naming(folder / _BETA):
            beta = parse_number(read_text(folder / _BETA).strip(), "the penalisation factor")
    epsilon = _EPSILON_OF_THE_PEAK * float(initial.data.max())
    return PetricData(scan, initial, RelativeDifference(epsilon=epsilon, kappa=kappa), beta)


def _in_stirs_unit(scan: PetScan, initial: Image | None, options: dict[str, Any]) -> PetScan:
    """Its lengths are in voxels, and it has no exposure and no blur."""
    changes = {"isotope": None, "seconds": None, "blur": False}
    changes = {name: value for name, value in changes.items() if options.get(name) is None}
    if initial is not None and (own := scan.normalisation) and own.bins is not None:
        own.bins = own.bins / np.float32(initial.grid.voxel_mm[0])
    return scan.replace(**changes)
