"""Three ways to part the tracers of one bed position.

Channel 0 is the doubles, and the others are the energy windows. Tracer 0 emits no gamma. Within
this module a tracer's image is of the doubles that it makes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.acquisition import efficiencies_of, mean_background_of
from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import InputError
from emitomo._core.image import Image
from emitomo._core.projector import Projector
from emitomo._core.stacks import stack
from emitomo._pet.acquisition import exposure_of, net_counts, prompts_of
from emitomo._pet.scan import PetScan
from emitomo._recon.em import osem

from .efficiency import SUBSETS, mean_along_lines, without_chance
from .mixture import Channel, Mixture

# Of the other tracers' doubles, added to both sides of a subtracted sinogram. More would slow EM.
_SHIFT = 0.25
_FIRST_IMAGE = {"iterations": 2, "subsets": SUBSETS, "metz_mm": 0.0, "metz_power": 1.0}
_FIRST_SMOOTHING_VOXELS = 2.5
_LEAST_COUNTS = 500  # in a subset; fewer would leave holes in the image
_LEAST_SHARE = 0.01  # EM could not raise a tracer that started at zero


@dataclass(frozen=True)
class Problem:
    channels: list[PetScan]
    projector: Projector
    live: Doubles  # [channel]
    chance: Doubles  # [window]
    voxel_ratios: Floats  # [window, emitter, i, j, k]: true triples for each true double
    bin_factors: Callable[[], Floats]  # [window, emitter, view, plane, bin]
    has_pure: bool
    options: dict[str, Any]  # of osem

    def images(self, **changes: Any) -> Floats:
        """Of each channel on its own."""
        images = np.zeros((len(self.channels), *self.projector.grid.shape), np.float32)
        for image, each in zip(images, self.channels, strict=True):
            if total := prompts_of(each):
                scan = Channel(each, self.projector, each)
                image[:] = osem(scan, **_suited(self.options | changes, total)).data
        return images

    def unmixed(self, channels: Floats, ratios: Floats) -> Floats:
        """From values for each channel to values for each tracer, in voxels or in bins."""
        live = self.live.astype(np.float32).reshape(-1, 1, 1, 1)
        doubles, *triples = without_chance(channels / live, self.chance)
        if len(triples) == 1:
            emitters = triples / ratios[0]
        else:
            matrices, sides = (
                np.moveaxis(ratios, (0, 1), (-2, -1)),
                np.stack(triples, -1)[..., None],
            )
            emitters = np.moveaxis(np.linalg.solve(matrices, sides)[..., 0], -1, 0)
        return np.concatenate([[doubles - emitters.sum(axis=0)], emitters])[not self.has_pure :]

    def first_images(self) -> Floats:
        """Smooth, positive ones."""
        grid = self.projector.grid
        width = _FIRST_SMOOTHING_VOXELS * np.array(grid.voxel_mm)
        first = np.array(
            [Image(each, grid).smoothed(width).data for each in self.images(**_FIRST_IMAGE)]
        )
        total = first[0] / np.float32(self.live[0])
        shares = np.maximum(self.unmixed(first, self.voxel_ratios), _LEAST_SHARE * total)
        scale = np.divide(total, shares.sum(axis=0), out=np.zeros_like(total), where=total > 0)
        return shares * scale * self.projector.support


def _suited(options: dict[str, Any], counts: float) -> dict[str, Any]:
    """As many updates, without subsets if the counts are too few for them."""
    if counts >= _LEAST_COUNTS * options["subsets"]:
        return options
    return options | {"iterations": options["iterations"] * options["subsets"], "subsets": 1}


def by_images(problem: Problem) -> Floats:
    return problem.unmixed(problem.images(), problem.voxel_ratios)


def by_sinograms(problem: Problem) -> Floats:
    """Negative bins stay as they are. EM's step is linear in the counts, and so is not biased."""
    like, projector = problem.channels[0], problem.projector
    first, ratios = problem.first_images(), problem.bin_factors()
    # A mean over the whole cylinder would be some per cent off for a tracer in a part of the line.
    for window, emitter in np.ndindex(ratios.shape[:2]):
        voxels, tracer = problem.voxel_ratios[window, emitter], first[emitter + problem.has_pure]
        ratios[window, emitter] *= mean_along_lines(projector, voxels, tracer)
    net = problem.unmixed(np.array([net_counts(each) for each in problem.channels]), ratios)
    gains = efficiencies_of(like, projector.threads)[0] * np.float32(exposure_of(like))
    randoms, images = mean_background_of(like), []
    # The triples set the noise of every tracer's sinogram.
    options = _suited(problem.options, sum(prompts_of(each) for each in problem.channels[1:]))
    for own, counts in zip(first, net, strict=True):
        # Without a shift, noise over a mean near zero would throw EM's step about.
        shift = _SHIFT * gains * projector.forward(first.sum(axis=0) - own)
        shift += 0 if randoms is None else randoms
        images.append(osem(Channel(like, projector, (counts + shift, shift)), **options).data)
    return np.array(images)


def jointly(problem: Problem) -> Floats:
    """EM alone would part the tracers very slowly, as only the triples tell them apart."""
    channels, ratios, options = problem.channels, problem.voxel_ratios, problem.options
    doubles = np.ones((1, len(ratios) + 1, *ratios.shape[2:])) / (1 + problem.chance.sum())
    triples = np.pad(ratios, ((0, 0), (1, 0), *[(0, 0)] * 3))
    triples = triples + problem.chance.reshape(-1, 1, 1, 1, 1) * doubles
    weights = np.concatenate([doubles, triples]) * problem.live.reshape(-1, 1, 1, 1, 1)
    gap = int(np.ceil(3 * options["metz_mm"] / problem.projector.grid.voxel_mm[1]))
    weights = weights[:, int(not problem.has_pure) :].astype(np.float32)
    mixtures = [Mixture(problem.projector, each, gap) for each in weights]
    scans = [
        Channel(channels[0], problem.projector @ mixture, channel)
        for channel, mixture in zip(channels, mixtures, strict=True)
    ]
    first = mixtures[0].joined(problem.first_images())
    image = osem(stack(scans), initial=first if first.any() else None, **options)
    return np.array(mixtures[0].parts(image.data))


METHODS = {"joint": jointly, "sinogram": by_sinograms, "image": by_images}


def require_distinct(ratios: Floats) -> None:
    typical = np.median(ratios.reshape(*ratios.shape[:2], -1), axis=2)
    if not typical.any(axis=0).all():
        raise InputError(
            "a cylinder has no triples beyond the chance ones; it needs a prompt gamma"
        )
    if np.linalg.cond(typical / typical.sum(axis=0)) > 20:
        raise InputError("the energy windows do not tell the cylinders' tracers apart")
