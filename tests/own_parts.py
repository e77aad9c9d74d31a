"""Projectors and priors as a user would write them."""

import numpy as np

import emitomo
import pet_scenes
from scenes import PHANTOM, small_geometry

TINY = emitomo.Grid.centred((4, 5, 3), (2.0, 2.5, 3.0))
_random = np.random.default_rng(0)
MATRIX = _random.random((16, 9, TINY.size)) * (_random.random((16, 9, TINY.size)) < 0.15)
TRUTH = (20 * _random.random(TINY.shape) ** 2).astype(np.float32)


class Whole(emitomo.Projector):
    """It has no constructor, and knows nothing of views."""

    def forward(self, image):
        return MATRIX @ image.ravel()

    def adjoint(self, data):
        return np.tensordot(data, MATRIX, 2).reshape(TINY.shape)


class ByViews(emitomo.Projector):
    def __init__(self):
        super().__init__(TINY, MATRIX.shape[:2])

    def forward(self, image, views):
        return MATRIX[views] @ image.ravel()

    def adjoint(self, data, views):
        return np.tensordot(data, MATRIX[views], 2).reshape(TINY.shape)


class Flat(emitomo.Projector):
    def forward(self, image, views=None):
        return (
            MATRIX.reshape(-1, TINY.size)[slice(None) if views is None else views] @ image.ravel()
        )

    def adjoint(self, data, views=None):
        rows = MATRIX.reshape(-1, TINY.size)[slice(None) if views is None else views]
        return (data @ rows).reshape(TINY.shape)


class Springs:
    """Half the squared differences along each axis. It is no subclass of `Prior`."""

    def __init__(self, reach=None):
        self.reach = reach

    def value(self, image):
        return sum((np.diff(image, axis=axis) ** 2).sum() for axis in range(3)) / 2

    def gradient(self, image):
        ends = ([(1, 1) if n == axis else (0, 0) for n in range(3)] for axis in range(3))
        return -sum(np.diff(np.pad(image, each, "edge"), 2, n) for n, each in enumerate(ends))

    def hessian_diagonal(self, image):
        return np.full(image.shape, 6.0)


def tiny_scan(projector=None, scale=1.0, background=2.0):
    projector = projector or ByViews()
    gains = np.random.default_rng(1).uniform(0.5, 1.5, MATRIX.shape[:2])
    gains[3, 4] = 0
    counts = np.random.default_rng(2).poisson(scale * gains * (MATRIX @ TRUTH.ravel()) + background)
    counts, gains = (each.reshape(projector.data_shape) for each in (counts, gains))
    return emitomo.Scan(counts, projector, gains=gains, background=background)


def penalised_jobs(scan):
    """Arguments of `reconstruct`, for each way through the parallel code."""
    grid, thin = (emitomo.Grid.centred((planes, 14, 13), 2.4) for planes in (15, 2))
    events = emitomo.simulate.pet_events(
        pet_scenes.SPOTS.scaled(200), pet_scenes.SCANNER, seconds=5
    )
    few = emitomo.Scan(
        np.random.default_rng(0).poisson(50, scan.counts.shape), scan.projector(thin)
    )
    blurred = emitomo.Scan(scan.counts, scan.projector(grid) @ emitomo.Blur(grid, 3))
    on_grid = {"scan": scan, "grid": grid, "threads": 1}
    short = on_grid | {"iterations": 3}
    return {
        "ours": on_grid,
        "bowsher": short | {"prior": emitomo.priors.Bowsher(PHANTOM.image(grid))},
        "a user's prior": short | {"prior": Springs()},
        "with a reach": short | {"prior": Springs(reach=1), "initial": np.ones(grid.shape)},
        "a blur": short | {"scan": blurred},
        "no planes": short | {"scan": few, "grid": thin, "prior": Springs(reach=1)},
        "events": short | {"scan": events, "grid": pet_scenes.GRID, "decomposition": "slabs"},
        "views": short | {"decomposition": "views"},
        "views, no planes": short | {"scan": few, "grid": thin, "decomposition": "views"},
        "views of a user's projector": {"scan": tiny_scan(), "iterations": 3, "threads": 1},
    }


def block_jobs():
    """A method and its arguments, on a grid that has eight blocks."""
    grid, random = emitomo.Grid.centred((120, 12, 16), (0.25, 2.4, 2)), np.random.default_rng(0)
    geometry = small_geometry(6)
    plain = emitomo.SpectScan(random.poisson(30, geometry.shape), geometry, blur=False, sheets=True)
    mu = emitomo.Image(0.3 * random.random(grid.shape), grid, unit="1/cm")
    whole = plain.replace(blur=True, mu=mu, background=random.random(geometry.shape))
    on_grid = {"grid": grid, "threads": 1, "subsets": 3, "iterations": 2}
    guided = emitomo.priors.Bowsher(PHANTOM.image(grid))
    return {
        "plain": (emitomo.osem, on_grid | {"scan": plain}),
        "whole model": (emitomo.osem, on_grid | {"scan": whole, "mrp": 0.2}),
        "stack": (emitomo.osem, on_grid | {"scan": emitomo.stack([plain, whole.orbit(1)])}),
        "prior": (emitomo.reconstruct, on_grid | {"scan": whole, "prior": guided}),
        "a user's prior": (
            emitomo.reconstruct,
            on_grid | {"scan": plain, "prior": Springs(reach=1)},
        ),
    }
