"""Penalties on an image's roughness, for penalised-likelihood reconstruction."""

from ._base import Prior
from ._bowsher import Bowsher
from ._smoothing import Quadratic, RelativeDifference

__all__ = ["Bowsher", "Prior", "Quadratic", "RelativeDifference"]
