"""
Training a network through the projector
========================================

``emitomo.torch`` makes any projector a differentiable step in PyTorch. Here a small network learns
to turn four back-projections into images that explain their counts, and never sees a true image.
Its output is sharper than its input, though so small a network misses the finer detail. This
example needs the ``torch`` extra.
"""

# %%
# The phantoms are random blobs, seen through a pinhole. The network's input is the back-projection
# of their counts, over that of a uniform image's.

import matplotlib.pyplot as plt
import numpy as np
import torch

import emitomo
from emitomo.torch import back_project, project

geometry = emitomo.SpectGeometry(
    emitomo.Orbit.circular(24, radius_mm=50),
    emitomo.PinholeCollimator(focal_length_mm=70, diameter_mm=1),
    emitomo.Detector(shape=24, pixel_mm=2.7),
)
projector = emitomo.SpectProjector(geometry, emitomo.Grid.centred(16, 1.6), threads=1)
uniform = projector.forward(np.ones(projector.grid.shape))
gain = 500 / uniform.max()

torch.manual_seed(0)
coarse = torch.nn.functional.pad(4 * torch.rand(4, 1, 4, 4, 4) ** 6, [1] * 6)
truths = torch.nn.functional.interpolate(coarse, size=16, mode="trilinear")
counts = torch.poisson(gain * project(projector, truths))  # [batch, channel, view, row, column]
flat = torch.as_tensor(projector.adjoint(uniform))
blurred = back_project(projector, counts) / flat.clamp(min=1e-3 * flat.max())
blurred = (blurred - blurred.mean()) / blurred.std()

# %%
# The loss compares the projections of the network's images with the counts.

network = torch.nn.Sequential(
    torch.nn.Conv3d(1, 8, 3, padding=1),
    torch.nn.SiLU(),
    torch.nn.Conv3d(8, 1, 3, padding=1),
    torch.nn.Softplus(),
)
optimiser, losses = torch.optim.Adam(network.parameters(), lr=0.01), []
for _ in range(400):
    images = network(blurred) * (flat > 0)
    images.retain_grad()
    residuals = gain * project(projector, images) - counts
    loss = residuals.square().sum() / 2
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

# %%
# As a check, the gradient of the loss by an image must be the back-projection of its residuals.

expected = gain * projector.adjoint(residuals[0, 0].detach().numpy())
gradient_error = np.abs(images.grad[0, 0].numpy() - expected).max() / np.abs(expected).max()
print(f"loss from {losses[0]:.0f} to {losses[-1]:.0f}; gradient's error {gradient_error:.1g}")

figure, axes = plt.subplots(2, 2, figsize=(8.5, 6.4), layout="constrained")
x, y, _ = (each.ravel() for each in projector.grid.coordinates())
panels = {"Phantom": truths, "Input: back-projection": blurred, "Output": images.detach()}
for axis, (title, batch) in zip(axes.flat[1:], panels.items(), strict=True):
    limits = {} if batch is blurred else {"vmin": 0, "vmax": truths[0, 0, :, :, 8].max()}
    mesh = axis.pcolormesh(x, y, batch[0, 0, :, :, 8].T, cmap="inferno", **limits)
    axis.set(title=title, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    figure.colorbar(mesh, label="Arbitrary units")
axes[0, 0].semilogy(losses)
axes[0, 0].set(title="Training", xlabel="Step", ylabel="Loss (counts squared)")
plt.show()
