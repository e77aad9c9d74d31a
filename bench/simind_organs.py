"""The activity that a folder of SIMIND's runs gives, each of whose organs holds 1 MBq.

It takes spect_simulation_outputs of qurit/Theranostic-Virtual-Patient-Pipeline, at c63fb79.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import emitomo

CPS_PER_MBQ = 10.66  # of the point source in calib.res


def megabecquerels(headers: list[Path], **options: float) -> float:
    scan = emitomo.read_study(headers, calibration_cps_per_mbq=CPS_PER_MBQ, **options)
    image = emitomo.osem(scan)
    return float(image.data.sum()) * image.grid.voxel_ml / 1e6


def main(folder: Path) -> None:
    print("| Organ | Defaults | Plain triple window | No scatter correction |\n|---|---|---|---|")
    for organ in ("kidney", "liver", "body"):
        runs = [sorted(folder.glob(f"*_{organ}_{number}_tot_w?.h00")) for number in range(4)]
        cells = []
        for options in ({}, {"scatter_factor": 0.5}, {"scatter_factor": 0}):
            found = [megabecquerels(headers, **options) for headers in runs]
            cells.append(f"{np.min(found):.2f} to {np.max(found):.2f}")
        print(f"| {organ} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=emitomo.EmitomoWarning):
        main(Path(sys.argv[1]))
