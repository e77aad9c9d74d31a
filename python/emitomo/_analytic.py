"""Filtered back-projection of either modality."""

from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from ._core.acquisition import Acquisition, as_scan
from ._core.errors import InputError
from ._core.grid import Grid
from ._core.image import Image
from ._pet.acquisition import PetAcquisition
from ._pet.analytic import direct_planes, run_pet
from ._recon.analytic import run_analytic
from ._spect.analytic import filtered_back_projection
from ._spect.field_of_view import choose_support
from ._spect.scan import SpectScan


def fbp(
    scan: Acquisition,
    *,
    filter: str = "hann",
    cutoff: float = 1.0,
    grid: Grid | None = None,
    support: ArrayLike | None = None,
    support_radius_mm: float | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Image:
    """Reconstruct by filtered back-projection, in the unit that `osem` gives.

    For a pinhole this is FDK, and for PET it takes the direct and the cross planes. `filter` is
    'ramp' or 'hann', and `cutoff` a fraction of the Nyquist frequency. The counts are corrected
    first, SPECT's attenuation is corrected by Chang's method, and blur stays. The other options are
    those of `osem`.
    """
    options: dict[str, Any] = {
        "filter": filter,
        "cutoff": cutoff,
        "grid": grid,
        "support": support,
        "support_radius_mm": support_radius_mm,
        "threads": threads,
        "comm": comm,
    }
    if isinstance(scan, SpectScan):
        choose = partial(choose_support, scan.geometry)
        return run_analytic(scan, filtered_back_projection, choose, **options)
    if isinstance(scan, PetAcquisition):
        return run_pet(scan, direct_planes, **options)
    kind = type(as_scan(scan)).__name__
    raise InputError(f"an analytic method needs one scanner's lines, not a {kind}")


fdk = fbp
