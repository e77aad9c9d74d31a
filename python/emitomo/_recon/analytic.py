"""What the analytic methods share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from emitomo._cluster.launcher import team_of
from emitomo._cluster.team import Team
from emitomo._core.acquisition import Acquisition, review_image
from emitomo._core.arrays import Floats, Mask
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


def run_analytic(
    scan: _Scan,
    method: Callable[[_Scan, Job], tuple[str, Floats]],
    choose_support: Callable[[Grid, ArrayLike | None, float | None], Mask],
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
        scan = scan.replace(blur=False)
        grid = as_grid(scan.default_grid() if grid is None else grid, images=4)
        mask, threads = choose_support(grid, support, support_radius_mm), team.threads(threads)
        parameters = {"filter": filter, "cutoff": cutoff}
        team.require_same(scan, grid, parameters)
        name, data = method(scan, Job(team, grid, mask, filter, cutoff, threads))
        image = Image(data, grid, unit=scan.unit)
        image.record = make_record(scan, {"algorithm": name, **parameters}, team, threads)
        review_image(scan, image)
        return image
