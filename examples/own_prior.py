"""
Your own prior
==============

A prior needs three methods: its value, its gradient and the diagonal of its Hessian. This one is
the log cosh of the differences between neighbours, which smooths small differences and keeps edges.
Compare its image with that of 60 iterations of MLEM, which has no prior.
"""

# %%
# The penalty is quadratic for differences well below 1, and linear for those well above.

import matplotlib.pyplot as plt
import numpy as np

import emitomo
from emitomo import simulate


class LogCosh(emitomo.priors.Prior):
    def value(self, image):
        return sum((np.logaddexp(d, -d) - np.log(2)).sum() / 2 for d in self.differences(image))

    def gradient(self, image):
        return sum(np.tanh(d) for d in self.differences(image))

    def hessian_diagonal(self, image):
        return sum(1 - np.tanh(d) ** 2 for d in self.differences(image))

    def differences(self, image):  # opposite faces of the image are neighbours here
        return (image - np.roll(image, step, axis) for axis in range(3) for step in (1, -1))


# %%
# ``reconstruct`` takes it like any built-in prior, and chooses its weight from the noise.

scanner = emitomo.RingScanner(rings=8, crystals_per_ring=192, radius_mm=60, ring_pitch_mm=4)
grid = emitomo.Grid.centred((40, 40, 15), (1.25, 1.25, 2))
projector = emitomo.SinogramProjector(emitomo.SinogramLayout(scanner), grid)
rods = [(0, 0, 22, 2), (9, 6, 6, 8), (-10, 8, 3.5, 8), (-4, -10, 6, 0)]  # x, y, radius, value
shapes = [
    simulate.Cylinder(centre_mm=(x, y, 0), radius_mm=radius, length_mm=40, value=value)
    for x, y, radius, value in rods
]
truth = simulate.Phantom(shapes).image(grid).data
counts = np.random.default_rng(0).poisson(0.02 * projector.forward(truth))
scan = emitomo.Scan(counts, projector, gains=0.02)
image = emitomo.reconstruct(scan, prior=LogCosh())
plain = emitomo.mlem(scan, iterations=60)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
x, y, _ = (each.ravel() for each in grid.coordinates())
axes[0].pcolormesh(x, y, truth[:, :, 7].T, cmap="inferno", vmin=0, vmax=10)
axes[0].set(title="Phantom", xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
for axis, name, each in zip(axes[1:], ("MLEM", "Log cosh"), (plain, image), strict=True):
    error = emitomo.compare(each, truth).rms_error_percent
    mesh = axis.pcolormesh(x, y, each.data[:, :, 7].T, cmap="inferno", vmin=0, vmax=10)
    axis.set(title=f"{name}: RMS error {error:.0f}%", xlabel="x (mm)", aspect="equal")
figure.colorbar(mesh, ax=axes, label="Activity (arbitrary units)", shrink=0.85)
plt.show()
