"""Chooses how a model's work is divided among ranks. No division knows an update rule."""

import numpy as np

from emitomo._core.acquisition import Acquisition, shareable_size
from emitomo._core.arrays import Floats, Mask
from emitomo._core.division import Division
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.kernel import Source
from emitomo._core.projector import Projector, engine_of

from .balance import divide, plane_costs
from .blocks import OwnedBlocks
from .slabs import Slabs
from .team import Team
from .views import Data, Views

DIVISIONS = {each.name: each for each in (OwnedBlocks, Data, Slabs, Views)}


def divides_data(asked: str, scan: Acquisition, grid: Grid, team: Team) -> bool:
    """Whether the ranks take shares of the scan. By default they do if it outweighs the image."""
    if asked != "auto" and asked not in DIVISIONS:
        raise InputError(f"decomposition must be auto, {', '.join(DIVISIONS)}; not {asked!r}")
    if asked not in ("auto", "data") or team.size == 1:
        return False
    return shareable_size(scan, team.size) > (grid.size if asked == "auto" else 0)


def choose_decomposition(asked: str, projector: Projector, team: Team) -> str:
    """For a whole scan. Each of these needs less of a projector than the one before."""
    engine = engine_of(projector)
    possible = ["blocks"] * (engine.patches is not None) + ["slabs"] * engine.by_parts + ["views"]
    if asked in possible:
        return asked
    if asked in ("blocks", "data") and team.size > 1:
        warn(f"this scan cannot be divided by {asked}, so `decomposition` is {possible[0]}")
    return possible[0]


def divide_work(name: str, projector: Projector, team: Team, *, balance: bool) -> Division:
    if team.size == 1:
        return Division(projector)
    return DIVISIONS[name](projector, team, balance=balance)


def fill_in_slabs(team: Team, fill: Source, support: Mask) -> Floats:
    """An image, of which each rank fills a slab from some plane on."""
    image = team.node_array(support.shape)
    bounds, _ = divide(plane_costs(support), np.full(team.size, 1 / team.size))
    first, end = bounds[team.rank : team.rank + 2]
    if first < end:
        fill(image[first:end], first)
    team.barrier()
    team.gather(image, bounds)
    return team.keep(image)
