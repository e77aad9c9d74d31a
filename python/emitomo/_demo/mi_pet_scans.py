"""The phantoms and the scans of the MI-PET study, at its activities but for shorter times."""

from typing import Any

import numpy as np

from emitomo import simulate
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._dual.scan import DualIsotopeScan, sort_coincidences
from emitomo._pet.layout import SinogramLayout
from emitomo._pet.measured import normalisation_from_cylinder
from emitomo._pet.normalisation import Normalisation
from emitomo.simulate import Cylinder, Phantom, Sphere
from emitomo.simulate._mi_pet import MI_PET

LAYOUT = SinogramLayout(MI_PET, span=3, mash=2)
GRID = Grid.centred((44, 44, 31), (1.1, 1.1, MI_PET.ring_pitch_mm / 2))
THRESHOLDS_KEV = {"F-18": 800, "Sc-44m": 800, "Na-22": 1000}
ROD_KBQ = {"Sc-44m": (546, 497), "Na-22": (636, 585)}  # of F-18, and of the other
CYLINDER_KBQ = {"Sc-44m": 1000, "Na-22": 1100}
SERIES_HOURS = np.linspace(0, 235, 8)
_ROD = Cylinder(radius_mm=5, length_mm=50)
_ROD_CENTRES = [
    (20 / 3**0.5 * np.sin(a), -20 / 3**0.5 * np.cos(a), 0.0) for a in np.radians([0, 120, 240])
]
_WIDE = Cylinder(radius_mm=39, length_mm=180)

# Each organ's shape, and its kBq of F-18 and of Sc-44m.
_BODY = Cylinder(radius_mm=12, length_mm=80)
ORGANS: dict[str, Any] = {
    "heart": (Sphere(radius_mm=4, centre_mm=(2, -3, -22)), 45, 10),
    "liver": (Sphere(radius_mm=8, centre_mm=(-2, 1, -7)), 12, 430),
    "bladder": (Sphere(radius_mm=3.5, centre_mm=(0, -5, 28)), 80, 9),
}
_BODY_KBQ = 400, 300
BEDS_MM = (-27, -9, 9, 27)


def bq_per_ml(shape: Cylinder | Sphere, kbq: float) -> float:
    height = shape.length_mm if isinstance(shape, Cylinder) else 4 / 3 * shape.radius_mm
    return 1e6 * kbq / (np.pi * shape.radius_mm**2 * height)


def _filled(shape: Any, kbq: float, **changes: Any) -> Any:
    return type(shape)(**vars(shape) | {"value": bq_per_ml(shape, kbq)} | changes)


def scanned(tracers: dict[str, Phantom], **options: Any) -> DualIsotopeScan:
    threshold = THRESHOLDS_KEV[list(tracers)[-1]]
    events = simulate.mi_pet_events(tracers, threshold_kev=threshold, **options)
    return sort_coincidences(events, threshold, layout=LAYOUT)


def cylinder(isotope: str, kbq: float, **options: Any) -> DualIsotopeScan:
    return scanned({isotope: Phantom([_filled(_WIDE, kbq)])}, **options)


def detectors(dead_time_s: float, seed: int, seconds: float = 600) -> Normalisation:
    phantom = Phantom([wide := _filled(_WIDE, 2000)])
    events = simulate.mi_pet_events({"F-18": phantom}, seconds=seconds, seed=seed)
    scan = events.replace(dead_time_s=dead_time_s).sinograms(LAYOUT)
    return normalisation_from_cylinder(scan, radius_mm=39, bq_per_ml=wide.value, mu_per_cm=0)


def decay_series(seed: int, seconds: float = 400) -> list[DualIsotopeScan]:
    return [
        cylinder("Sc-44m", 2450, seconds=seconds, start_seconds=3600 * hours, seed=seed + number)
        for number, hours in enumerate(SERIES_HOURS)
    ]


def rods(isotope: str) -> dict[str, Phantom]:
    """The first holds both tracers, the second only F-18, and the third only the other."""
    return {
        name: Phantom([_filled(_ROD, kbq, centre_mm=_ROD_CENTRES[n]) for n in (0, own)])
        for name, kbq, own in zip(("F-18", isotope), ROD_KBQ[isotope], (1, 2), strict=True)
    }


def rod_means(image: Image, half_length_mm: float = np.inf) -> Any:
    """[rod, slice]: all that lies within 8 mm of its axis, over its own area."""
    x, y, z = image.grid.coordinates()
    near = [np.hypot(x - a, y - b)[..., 0] < 8 for a, b, _ in _ROD_CENTRES]
    area = np.prod(image.grid.voxel_mm[:2]) / (np.pi * _ROD.radius_mm**2)
    means = np.array([image.data[each].sum(axis=0) * area for each in near])
    return means[:, np.abs(z.ravel()) < half_length_mm]


def mouse() -> dict[str, Phantom]:
    return {
        name: Phantom(
            [_filled(_BODY, _BODY_KBQ[n]), *(_filled(o[0], o[1 + n]) for o in ORGANS.values())]
        )
        for n, name in enumerate(("F-18", "Sc-44m"))
    }


def organ_labels(grid: Grid) -> Image:
    """A little wider than the organs, to take in their blur."""
    x, y, z = grid.coordinates()
    labels = np.zeros(grid.shape)
    for number, (shape, *_) in enumerate(ORGANS.values(), 1):
        a, b, c = shape.centre_mm
        labels[(x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < (shape.radius_mm + 1.2) ** 2] = number
    return Image(labels, grid)
