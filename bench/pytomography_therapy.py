"""PyTomography's OSEM on the first peak of one bed. Prints its seconds, and saves its image.

It reads the projections and estimates the scatter itself. The map is emitomo's, as its own would
bring in another conversion of the CT.
"""

import sys
import time
from pathlib import Path

import numpy as np
import torch
from pytomography.algorithms import OSEM
from pytomography.io.SPECT import dicom
from pytomography.likelihoods import PoissonLogLikelihood
from pytomography.metadata.SPECT import SPECTPSFMeta
from pytomography.projectors.SPECT import SPECTSystemMatrix
from pytomography.transforms.SPECT import SPECTAttenuationTransform, SPECTPSFTransform

SIGMA_PIXELS = 3 / 2.3548  # as emitomo smooths the scatter


def main(bed: str, mu_file: str, output: Path, slope: float, intercept_mm: float) -> None:
    """The map is in 1/cm, and its indices run towards left, posterior and superior."""
    torch.set_num_threads(2)
    object_meta, proj_meta = dicom.get_metadata(bed, index_peak=0)
    counts, sigma_cm = dicom.get_projections(bed, index_peak=0), SIGMA_PIXELS * proj_meta.dr[0]
    scatter = dicom.get_energy_window_scatter_estimate(
        bed, 0, 1, 2, proj_meta=proj_meta, sigma_r=sigma_cm, sigma_z=sigma_cm
    )
    mu = torch.tensor(np.load(mu_file))
    started = time.perf_counter()
    system = SPECTSystemMatrix(
        obj2obj_transforms=[
            SPECTAttenuationTransform(mu),
            SPECTPSFTransform(SPECTPSFMeta(sigma_fit_params=[slope, intercept_mm / 10])),
        ],
        proj2proj_transforms=[],
        object_meta=object_meta,
        proj_meta=proj_meta,
    )
    image = OSEM(PoissonLogLikelihood(system, counts, scatter))(n_iters=4, n_subsets=8)
    seconds = time.perf_counter() - started
    np.save(output, image.numpy())
    print(f"{seconds:.3f} s")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]), *map(float, sys.argv[4:]))
