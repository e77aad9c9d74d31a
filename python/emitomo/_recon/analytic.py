"""What the analytic methods share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from emitomo._cluster.launcher import team_of
from emitomo._cluster.team import Team
from emitomo._core.acquisition import Acquisition, as_scan, review_image
from emitomo._core.arrays import Floats, Mask
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._core.image import Image, as_grid

from .record import make_record

_Scan = TypeVar("_Scan", bound=Acquisition)


@dataclass(frozen=True)
class Job:
    team: Team
    grid: Grid
    support: Mask
    filter: str
    cutoff: float
    threads: int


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
    return run_analytic(
        scan,
        lambda scan, job: scan._filtered_back_projection(job),
        filter=filter,
        cutoff=cutoff,
        grid=grid,
        support=support,
        support_radius_mm=support_radius_mm,
        threads=threads,
        comm=comm,
    )


fdk = fbp


def run_analytic(
    scan: _Scan,
    method: Callable[[_Scan, Job], tuple[str, Floats]],
    *,
    filter: str = "hann",
    cutoff: float = 1.0,
    grid: Grid | None = None,
    support: ArrayLike | None = None,
    support_radius_mm: float | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Image:
    """`method` gives its own name, and the image."""
    with team_of(comm) as team:
        if not hasattr(as_scan(scan), "blur"):
            raise InputError(
                f"an analytic method needs one scanner's lines, not a {type(scan).__name__}"
            )
        scan = scan.replace(blur=False)
        grid = as_grid(scan.default_grid() if grid is None else grid, images=4)
        mask, threads = scan._support(grid, support, support_radius_mm), team.threads(threads)
        parameters = {"filter": filter, "cutoff": cutoff}
        team.require_same(scan, grid, parameters)
        name, data = method(scan, Job(team, grid, mask, filter, cutoff, threads))
        image = Image(data, grid, unit=scan.unit)
        image.record = make_record(scan, {"algorithm": name, **parameters}, team, threads)
        review_image(scan, image)
        return image
