"""PyTomography's OSEM on the parallel-hole data. Prints its seconds, and saves its image."""

import sys
import time
from pathlib import Path

import numpy as np
import torch
from pytomography.algorithms import OSEM
from pytomography.likelihoods import PoissonLogLikelihood
from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta, SPECTPSFMeta
from pytomography.projectors.SPECT import SPECTSystemMatrix
from pytomography.transforms.SPECT import SPECTAttenuationTransform, SPECTPSFTransform

VIEWS, SIDE, ROWS, PIXEL_CM, RADIUS_CM = 120, 128, 64, 0.332, 15.0


def main(folder: Path, mu_file: Path, output: Path) -> None:
    """The files are indexed as emitomo's, whose x runs the other way. The map is in 1/cm."""
    torch.set_num_threads(2)
    counts = np.fromfile(folder / "input.s", "<f4").reshape(VIEWS, ROWS, SIDE)
    projections = torch.tensor(counts.transpose(0, 2, 1).copy())
    mu = torch.tensor(np.load(mu_file)[::-1].copy())
    started = time.perf_counter()
    system = SPECTSystemMatrix(
        obj2obj_transforms=[
            SPECTAttenuationTransform(mu),
            SPECTPSFTransform(SPECTPSFMeta(sigma_fit_params=[0.0163, 0.1466])),
        ],
        proj2proj_transforms=[],
        object_meta=SPECTObjectMeta([PIXEL_CM] * 3, [SIDE, SIDE, ROWS]),
        proj_meta=SPECTProjMeta(
            (SIDE, ROWS), [PIXEL_CM] * 2, -3.0 * np.arange(VIEWS) % 360, np.full(VIEWS, RADIUS_CM)
        ),
    )
    image = OSEM(PoissonLogLikelihood(system, projections))(n_iters=4, n_subsets=8)
    seconds = time.perf_counter() - started
    np.save(output, image.numpy()[::-1])
    print(f"{seconds:.3f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]) / "parallel-hole", *map(Path, sys.argv[2:]))
