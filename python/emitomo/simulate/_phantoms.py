"""Standard phantoms. Each is `size_mm` long, and no wider."""

import math

from emitomo._core.arrays import positive_number

from ._phantom import Phantom
from ._shapes import Cylinder, Sphere


def multi_disk(size_mm: float = 60.0) -> Phantom:
    """Make a phantom of nine discs in a faint cylinder, which shows blurring along the axis.

    Args:
        size_mm: The length of the cylinder, in mm. The discs and the gaps between them are each
            1/20 of it.

    Returns:
        A `Phantom` with a value of 1 in the discs, and 0.05 around them.

    Example:
        >>> image = simulate.multi_disk(size_mm=60).image(emitomo.Grid.centred(20, voxel_mm=3))
    """
    unit = positive_number(size_mm, "size_mm") / 60
    body = Cylinder(radius_mm=25 * unit, length_mm=size_mm, value=0.05)
    disks = (
        Cylinder(radius_mm=20 * unit, length_mm=3 * unit, centre_mm=(0, 0, 6 * unit * n))
        for n in range(-4, 5)
    )
    return Phantom([body, *disks])


def hot_rod(size_mm: float = 60.0) -> Phantom:
    """Make a phantom with six sectors of hot rods, which shows the resolution.

    In each sector, the rods' centres are two diameters apart.

    Args:
        size_mm: The length of the rods and the width of the phantom, in mm. The rods' diameters run
            from 1/30 to 1/12 of it.

    Returns:
        A `Phantom` with a value of 1 in the rods.

    Example:
        >>> grid = emitomo.Grid.centred((64, 64, 1), voxel_mm=1)
        >>> image = simulate.hot_rod(size_mm=60).image(grid)
    """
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
    """Make a phantom of hot and cold spheres in a warm cylinder, in which any flip shows.

    Args:
        size_mm: The length of the cylinder, in mm. Its diameter is 0.8 times that.

    Returns:
        A `Phantom` with a value of 0.1 in the cylinder, and 0, 1, 2 and 3 in the spheres.

    Example:
        >>> image = simulate.asymmetric(size_mm=60).image(emitomo.Grid.centred(16, voxel_mm=4))
    """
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
