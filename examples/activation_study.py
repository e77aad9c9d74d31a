"""
An activation study
===================

A made-up subject has twelve scans of blood flow, six at rest and six during a task that raises the
flow in one small region. The head moves between scans. After realignment, a permutation test finds
that region, with a p-value that is corrected for testing every voxel.
"""

# %%
# The brain is an ellipsoid with an irregular pattern of high and low flow. The task adds 15% at
# the centre of the focus.

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

import emitomo

random = np.random.default_rng(0)
grid = emitomo.Grid.centred((56, 68, 44), 3, axes="RAS")
x, y, z = grid.coordinates()


def smooth_noise(fwhm_mm):
    noise = emitomo.Image(random.normal(size=grid.shape), grid).smoothed(fwhm_mm).data
    return noise / noise.std()


inside = (x / 64) ** 2 + (y / 82) ** 2 + (z / 50) ** 2 < 1
rest = inside * np.where(smooth_noise(14) > -0.3, 65, 25)
focus_mm = a, b, c = (-37.5, -40.5, 1.5)
task = rest * (1 + 0.15 * np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 12**2))

# %%
# Each scan after the first is shifted and turned at random, and has its own dose and noise.

conditions, scans, true_motion = ["rest", "task"] * 6, [], []
for number, condition in enumerate(conditions):
    matrix = np.eye(4)
    if number > 0:
        matrix[:3, :3] = Rotation.from_rotvec(random.normal(0, 2, 3), degrees=True).as_matrix()
        matrix[:3, 3] = random.normal(0, 2, 3)
    flow = emitomo.Image(task if condition == "task" else rest, grid).smoothed(8)
    moved = emitomo.Motion(grid, matrix).forward(flow.data)
    scans.append(emitomo.Image(random.normal(1, 0.08) * (moved + 2 * smooth_noise(6)), grid))
    true_motion.append(emitomo.Transform(matrix).motion())

# %%
# One call realigns, smooths and scales the scans, and tests all 924 ways to label them. With so few
# scans, smoothing the variance makes the statistic steadier.

design = emitomo.Design(scans, condition=conditions)
results = {
    name: emitomo.activation(design, "task - rest", realign=realign, variance_smoothing_mm=10)
    for name, realign in {"As scanned": False, "Realigned": True}.items()
}
for name, maps in results.items():
    print(f"{name}: the smallest corrected p is {maps.images['p-fwe'].data.min():.3f}")
for peak in results["Realigned"].peaks:
    print("A peak at ({x_mm}, {y_mm}, {z_mm}) mm, with p = {p_fwe:.3f}".format(**peak))

# %%
# In the maps, a cross marks the true focus, and a line encloses the voxels with a corrected p below
# 0.05. Without realignment, the motion adds to the variance and weakens the focus.

figure, ((raw, motion), tests) = plt.subplots(2, 2, figsize=(8.5, 7), layout="constrained")
x, y, plane = x.ravel(), y.ravel(), abs(z.ravel() - c).argmin()
mesh = raw.pcolormesh(x, y, scans[1].data[:, :, plane].T, cmap="gray", vmin=0)
raw.set(title="One scan of the task", xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
figure.colorbar(mesh, label="Activity (arbitrary units)")

motion.axline((0, 0), slope=1, color="0.7", zorder=0)
for unit, marker, label in (("mm", "o", "shifts (mm)"), ("deg", "x", "turns (degrees)")):
    true, found = (
        [row[f"{axis}_{unit}"] for row in rows for axis in "xyz"]
        for rows in (true_motion, results["Realigned"].motion)
    )
    motion.plot(true, found, marker, label=label)
motion.set(title="Head motion", xlabel="True (mm or degrees)", ylabel="Found (mm or degrees)")
motion.legend(frameon=False)

for axis, (name, maps) in zip(tests, results.items(), strict=True):
    statistic, p = (maps.images[key].data[:, :, plane].T for key in ("statistic", "p-fwe"))
    mesh = axis.pcolormesh(x, y, statistic, cmap="RdBu_r", vmin=-12, vmax=12)
    axis.contour(x, y, p < 0.05, [0.5], colors="black")
    axis.plot(a, b, "+", color="gold", markersize=10, markeredgewidth=2)
    axis.set(title=f"{name}: task - rest", xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    figure.colorbar(mesh, label="Pseudo-t")
plt.show()
