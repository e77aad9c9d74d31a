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
    """Reconstruct by filtered back-projection (FBP).

    For a pinhole this is the method of Feldkamp, Davis and Kress, so `fdk` is another name for this
    function. For PET it uses the direct and the cross planes. The counts are corrected first, and
    the attenuation of SPECT is corrected by Chang's method. Blur is not corrected.

    Args:
        scan: A SPECT or PET scan.
        filter: 'ramp', or 'hann' for less noise.
        cutoff: The filter's highest frequency, as a fraction of the Nyquist frequency.
        grid: The grid of the image. By default it is `scan.default_grid()`.
        support: A mask of the voxels that may hold activity, or an image that is positive in them.
        support_radius_mm: Keep the activity within this distance of the scanner's axis, in mm.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.
        comm: An mpi4py communicator, whose ranks all make the same call and share the work.

    Returns:
        An `Image` in the scan's `unit`, as from `osem`.

    Example:
        >>> image = emitomo.fbp(emitomo.read_spect("scan.hs"), filter="hann", cutoff=0.8)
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
