"""
Your own algorithm
==================

A scan's model gives the parts from which an algorithm is built: the counts, their expected values,
the projector and the sensitivity. MLEM then takes a few lines. Its likelihood rises with every
iteration, and its image is that of ``emitomo.mlem`` to within rounding.
"""

# %%
# The scan is of hot and cold spheres, through a pinhole.

import matplotlib.pyplot as plt
import numpy as np

import emitomo
from emitomo import simulate

geometry = emitomo.SpectGeometry(
    emitomo.Orbit.circular(60, radius_mm=50),
    emitomo.PinholeCollimator(focal_length_mm=70, diameter_mm=1),
    emitomo.Detector(shape=64, pixel_mm=1.25),
)
scan = simulate.spect_scan(simulate.asymmetric(30), geometry, total_counts=1e6)
model = scan.model(emitomo.Grid.centred(40, 0.85))

# %%
# Images are plain arrays on the model's grid. The same loop serves any scan, whether SPECT or PET.


def divide(above, below):
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


x, likelihoods = model.uniform_image(), []
for _ in range(10):
    ratio = divide(model.gains() * model.counts, model.mean(x))
    x *= divide(model.projector.adjoint(ratio), model.sensitivity())
    likelihoods.append(model.log_likelihood(x))

image = model.image(x)
built_in = emitomo.mlem(scan, grid=model.grid, iterations=10)
difference = emitomo.compare(image, built_in).max_relative_error_percent
print(f"The largest difference from emitomo.mlem is {difference:.1g}%")

# %%
# The images are summed along the axis, so that all the hot spheres show.

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
x_mm, y_mm, _ = (each.ravel() for each in model.grid.coordinates())
peak = built_in.data.sum(axis=2).max()
for axis, title, each in zip(axes, ("This loop", "emitomo.mlem"), (image, built_in), strict=False):
    relative = each.data.sum(axis=2).T / peak
    mesh = axis.pcolormesh(x_mm, y_mm, relative, cmap="inferno", vmin=0, vmax=1)
    axis.set(title=title, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
figure.colorbar(mesh, label="Activity (share of the peak)")
axes[2].plot(range(1, 11), np.subtract(likelihoods, likelihoods[0]) / 1e3, "o-")
axes[2].set(title="Convergence", xlabel="Iteration", ylabel="Gain in log-likelihood (thousands)")
plt.show()
