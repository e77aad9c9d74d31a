"""
Sharing a reconstruction under MPI
==================================

The command that reconstructs on one machine runs unchanged under ``mpiexec``. Here two ranks share
a small pinhole scan, and give the serial image to the last bit. The bars show how each rank spent
its time. This example needs the ``mpi`` extra.
"""

# %%
# The scan is simulated here, and will reach the command as Interfile with a geometry file.

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import emitomo
from emitomo import simulate

phantom = simulate.asymmetric().scaled(20e6)
geometry = simulate.two_orbit_geometry()
scan = simulate.spect_scan(phantom, geometry, view_seconds=60, isotope="Tc-99m")

# %%
# Both runs have one thread in each process. Each writes a record beside its image, which holds
# the times of every rank.

mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
if mpiexec is None:
    sys.exit("This example needs MPI: pip install '.[mpi]'")
recon = [sys.executable, "-m", "emitomo", "recon", "orbit-1.hs", "orbit-2.hs", "--quiet"]
recon += ["--geometry", "scanner.toml", "--shape", "128", "--voxel-size", "0.5", "--threads", "1"]

images, records = {}, {}
with tempfile.TemporaryDirectory() as folder:
    scan.save(folder)
    for name, launcher in {"serial": [], "shared": [mpiexec, "-n", "2"]}.items():
        subprocess.run([*launcher, *recon, "-o", f"{name}.nii"], cwd=folder, check=True)
        images[name] = emitomo.read_image(Path(folder, f"{name}.nii"))
        records[name] = json.loads(Path(folder, f"{name}.json").read_text())
        print(f"{name}: {records[name]['seconds']['reconstruction']:.2f} s")

difference = np.abs(images["shared"].data - images["serial"].data).max()
print(f"The largest difference between the two images is {difference:g} Bq/mL")

# %%
# A rank computes, exchanges data, or waits for the other. The times are those of the machine that
# ran this script, and depend on its free cores. On one machine, threads do as well as ranks.

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 4), width_ratios=(2, 3), layout="constrained"
)
x, _, z = (each.ravel() for each in images["shared"].grid.coordinates())
mean = images["shared"].data.mean(axis=1) / 1e6
mesh = left.pcolormesh(x, z, mean.T, cmap="inferno")
left.set(title="The image from two ranks", xlabel="x (mm)", ylabel="z (mm)", aspect="equal")
figure.colorbar(mesh, label="Mean along y (MBq/mL)")
figure.suptitle(f"Largest difference from the serial image: {difference:g} Bq/mL")

ranks = records["serial"]["per_rank"] + records["shared"]["per_rank"]
start = np.zeros(len(ranks))
for part in ("compute", "communication", "waiting"):
    seconds = [rank["seconds"][part] for rank in ranks]
    right.barh(["Serial", "Rank 0 of 2", "Rank 1 of 2"], seconds, 0.6, left=start, label=part)
    start += seconds
right.set(title="Where the time goes", xlabel="Time (s)", ylim=(2.5, -1))
right.set_xlim(0, 1.05 * start.max())
right.legend(ncols=3, loc="upper left", frameon=False)
plt.show()
