"""Phantoms, and scans of them."""

from ._mi_pet import mi_pet_events
from ._pet import pet_events
from ._phantom import Phantom
from ._phantoms import asymmetric, hot_rod, multi_disk
from ._shapes import Cylinder, Sphere
from ._spect import spect_scan, two_orbit_geometry

__all__ = [
    "Cylinder",
    "Phantom",
    "Sphere",
    "asymmetric",
    "hot_rod",
    "mi_pet_events",
    "multi_disk",
    "pet_events",
    "spect_scan",
    "two_orbit_geometry",
]
