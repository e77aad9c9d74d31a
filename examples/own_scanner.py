"""A scanner of your own, as a sparse matrix: one that counts along strips of a slice."""

import numpy as np
from scipy import sparse

import emitomo

grid, views, strips = emitomo.Grid.centred((32, 32, 1), 2.0), 36, 48
x, y, _ = (each.ravel() for each in np.broadcast_arrays(*grid.coordinates()))
angles = np.linspace(0, np.pi, views, endpoint=False)[:, None]
strip = ((x * np.cos(angles) + y * np.sin(angles)) / 2.0 + strips / 2).astype(int)
rows = strip + strips * np.arange(views)[:, None]
columns = np.broadcast_to(np.arange(grid.size), rows.shape)
entries = np.ones(rows.size), (rows.ravel(), columns.ravel())
matrix = sparse.coo_array(entries, shape=(views * strips, grid.size))

projector = emitomo.MatrixProjector(matrix, grid, data_shape=(views, strips))
projector.check_adjoint()

truth = ((np.hypot(x, y) < 26) + 3.0 * (np.hypot(x - 10, y + 6) < 7)).reshape(grid.shape)
counts = np.random.default_rng(0).poisson(20 * projector.forward(truth) + 5)
image = emitomo.reconstruct(emitomo.Scan(counts, projector, gains=20, background=5))
print(emitomo.compare(image, truth))
