"""One simulated 3D PET scan, reconstructed by five methods."""

from pathlib import Path
from typing import Any

import numpy as np

from emitomo import simulate
from emitomo._analytic import fbp
from emitomo._cluster.launcher import team_of
from emitomo._core.compare import compare
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._pet.acquisition import prompts_of
from emitomo._pet.analytic import fbp3d
from emitomo._pet.layout import SinogramLayout
from emitomo._pet.scanner import RingScanner
from emitomo._plot.comparison import sections_in_a_row
from emitomo._plot.figures import save_figure
from emitomo._recon.em import ems, mlem, osem

_BQ_PER_ML, _SECONDS, _WATER_PER_CM = 4000.0, 25.0, 0.096
_GRID = Grid.centred((112, 112, 31), (2.09, 2.09, 3.375))
_SPHERES = ((19, 0), (14, 0), (11, 4), (8.5, 4), (6.5, 4), (5, 4))  # the radius, and the contrast


def _phantom() -> simulate.Phantom:
    shapes: list[Any] = [
        simulate.Cylinder(radius_mm=90, length_mm=90, value=1, mu_per_cm=_WATER_PER_CM)
    ]
    for number, (radius, value) in enumerate(_SPHERES):
        centre = (52 * np.cos(number * np.pi / 3), 52 * np.sin(number * np.pi / 3), 0.0)
        shapes.append(
            simulate.Sphere(
                radius_mm=radius, centre_mm=centre, value=value, mu_per_cm=_WATER_PER_CM
            )
        )
    return simulate.Phantom(shapes).scaled(_BQ_PER_ML)


def run(folder: Path, threads: int | None, progress: bool, comm: Any) -> dict[str, Any]:
    picture, phantom, scanner = folder / "pet.png", _phantom(), RingScanner.named("ECAT 953B")
    with team_of(comm) as team:
        efficiencies = np.random.default_rng(0).uniform(0.7, 1, len(scanner))
        events = simulate.pet_events(
            phantom, scanner, seconds=_SECONDS, efficiencies=efficiencies, window_ns=12
        )
    scan = events.sinograms(SinogramLayout(scanner, span=3))

    shared: dict[str, Any] = {"grid": _GRID, "threads": threads, "comm": comm}
    images = {
        "fbp": ("2D FBP", fbp(scan, **shared)),
        "3drp": ("3D FBP", fbp3d(scan, **shared)),
        "mlem": ("MLEM, 24", mlem(scan, iterations=24, progress=progress, **shared)),
        "ems": ("EMS, 24", ems(scan, iterations=24, progress=progress, **shared)),
        "osem": ("OSEM, 3 x 8", osem(scan, iterations=3, progress=progress, **shared)),
    }
    if team.rank > 0:
        return {}
    truth = Image(phantom.image(_GRID), _GRID, unit=scan.unit)
    assert scan.normalisation is not None
    assert scan.mu is not None
    scan.save(folder / "sinograms.hs")
    scan.normalisation.save(folder / "normalisation.npz")
    for name, image in {
        "truth": truth,
        "mu": scan.mu,
        **{n: i for n, (_, i) in images.items()},
    }.items():
        image.save(folder / f"{name}.nii.gz")
    save_figure(sections_in_a_row({"Phantom": truth, **dict(images.values())}), picture)
    x, y, z = _GRID.coordinates()
    middle = (np.hypot(x, y) < 28) & (np.abs(z) < 35)
    summary = {
        name: {
            "seconds": image.record["seconds"]["reconstruction"],
            "smoothed_correlation": compare(image, truth).smoothed_correlation,
            "middle_over_truth": float(image.data[middle].mean() / _BQ_PER_ML),
        }
        for name, (_, image) in images.items()
    }
    return summary | {"prompts": round(prompts_of(scan)), "picture": str(picture)}
