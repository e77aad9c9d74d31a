"""Arguments that override a header, but that a geometry file overrides in turn."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from emitomo._core.errors import InputError, warn
from emitomo._io.projections import POSE_ARGUMENTS, Projections
from emitomo._spect.geometry import SpectGeometry, geometry_identity


def warn_of_outranked(
    stated: list[Projections],
    overridden: list[Projections],
    whole: SpectGeometry,
    join: Callable[[list[Projections]], SpectGeometry],
) -> None:
    """`join` made `whole` from the overridden parts. Each override is undone in turn."""
    pairs = list(zip(stated, overridden, strict=True))
    for name, argument in POSE_ARGUMENTS.items():
        if all(np.array_equal(getattr(old, name), getattr(new, name)) for old, new in pairs):
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                other = join([replace(new, **{name: getattr(old, name)}) for old, new in pairs])
        except InputError:  # so it was needed
            continue
        ours, theirs = geometry_identity(whole), geometry_identity(other)
        if all(np.array_equal(ours[key], theirs[key]) for key in ours):
            warn(f"the geometry that was given is followed, so {argument} has no effect")
