"""
Your own scanner
================

Any system matrix can be a projector, and every iterative algorithm and prior then works with it.
This scanner counts along parallel strips of one slice. The figure shows the phantom, its noisy
counts, and the image that ``reconstruct`` makes of them.
"""

# %%
# The matrix has a row for each strip in each view, and a column for each voxel. A voxel counts in
# the strip that holds its centre.

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import emitomo

grid, views, strips = emitomo.Grid.centred((32, 32, 1), 2.0), 35, 48
x, y, _ = (each.ravel() for each in np.broadcast_arrays(*grid.coordinates()))
angles = np.linspace(0, np.pi, views, endpoint=False)[:, None]
strip = ((x * np.cos(angles) + y * np.sin(angles)) / 2.0 + strips / 2).astype(int)
rows = strip + strips * np.arange(views)[:, None]
columns = np.broadcast_to(np.arange(grid.size), rows.shape)
entries = np.ones(rows.size), (rows.ravel(), columns.ravel())
matrix = sparse.coo_array(entries, shape=(views * strips, grid.size))

projector = emitomo.MatrixProjector(matrix, grid, data_shape=(views, strips))
projector.check_adjoint()

# %%
# A ``Scan`` joins the counts to the projector, with the gain and the background of each bin.

truth = ((np.hypot(x, y) < 26) + 3.0 * (np.hypot(x - 10, y + 6) < 7)).reshape(grid.shape)
counts = np.random.default_rng(0).poisson(20 * projector.forward(truth) + 5)
image = emitomo.reconstruct(emitomo.Scan(counts, projector, gains=20, background=5))
error = emitomo.compare(image, truth).rms_error_percent

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
x_mm, y_mm = np.unique(x), np.unique(y)
for axis, voxels in ((left, truth), (right, image.data)):
    mesh = axis.pcolormesh(x_mm, y_mm, voxels[:, :, 0].T, cmap="inferno", vmin=0, vmax=4.5)
    axis.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    figure.colorbar(mesh, label="Activity (arbitrary units)")
left.set_title("Phantom")
right.set_title(f"Image: RMS error {error:.0f}%")
offsets_mm = 2.0 * (np.arange(strips) - (strips - 1) / 2)
mesh = middle.pcolormesh(offsets_mm, np.degrees(angles.ravel()), counts, cmap="gray")
middle.set(title="Counts", xlabel="Strip (mm)", ylabel="Angle (degrees)")
figure.colorbar(mesh, label="Counts")
plt.show()
