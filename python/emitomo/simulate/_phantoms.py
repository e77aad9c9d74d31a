"""Standard phantoms. Each is `size_mm` long, and no wider."""

import math

from emitomo._core.arrays import positive_number

from ._phantom import Phantom
from ._shapes import Cylinder, Sphere


def multi_disk(size_mm: float = 60.0) -> Phantom:
    """Nine disks with equal gaps, in a faint cylinder. It shows blurring along the axis."""
    unit = positive_number(size_mm, "size_mm") / 60
    body = Cylinder(radius_mm=25 * unit, length_mm=size_mm, value=0.05)
    disks = (
        Cylinder(radius_mm=20 * unit, length_mm=3 * unit, centre_mm=(0, 0, 6 * unit * n))
        for n in range(-4, 5)
    )
    return Phantom([body, *disks])


def hot_rod(size_mm: float = 60.0) -> Phantom:
    """Six sectors of rods, 1/30 to 1/12 of the size across, and two diameters between centres."""
    unit = positive_number(size_mm, "size_mm") / 60
    rods = []
    for sector, diameter in enumerate((2.0, 2.5, 3.0, 3.5, 4.0, 5.0)):
        cos, sin = math.cos(sector * math.pi / 3), math.sin(sector * math.pi / 3)
        for row in range(8):
            for place in range(row + 1):
                out = 2 + diameter * (1.5 + math.sqrt(3) * row)
                aside = diameter * (2 * place - row)
                if math.hypot(out, diameter * row) + diameter / 2 <= 28:
                    centre = (unit * (out * cos - aside * sin), unit * (out * sin + aside * cos), 0)
                    radius = unit * diameter / 2
                    rods.append(Cylinder(radius_mm=radius, length_mm=size_mm, centre_mm=centre))
    return Phantom(rods)


def asymmetric(size_mm: float = 60.0) -> Phantom:
    """Hot and cold spheres in a warm cylinder, placed so that any flip or turn shows."""
    unit = positive_number(size_mm, "size_mm") / 60
    body = Cylinder(radius_mm=24 * unit, length_mm=size_mm, value=0.1)
    spheres = (
        Sphere(radius_mm=unit * radius, centre_mm=(unit * x, unit * y, unit * z), value=value)
        for (x, y, z), radius, value in (
            ((13, 4, -9), 7, 1.0),
            ((-5, 14, 6), 5, 2.0),
            ((-10, -7, 18), 3.5, 3.0),
            ((3, -13, -3), 6, 0.0),
        )
    )
    return Phantom([body, *spheres])
