"""A small network, trained through the projector to explain counts. It never sees a true image."""

import numpy as np
import torch

import emitomo
from emitomo.torch import back_project, project

geometry = emitomo.SpectGeometry(
    emitomo.Orbit.circular(12, radius_mm=50),
    emitomo.PinholeCollimator(focal_length_mm=70, diameter_mm=1),
    emitomo.Detector(shape=16, pixel_mm=4),
)
projector = emitomo.SpectProjector(geometry, emitomo.Grid.centred(10, 2.5), threads=1)
gain = 50 / projector.forward(np.ones(projector.grid.shape)).max()

torch.manual_seed(0)
truths = torch.nn.functional.interpolate(4 * torch.rand(4, 1, 4, 4, 4) ** 4, size=10)
counts = torch.poisson(gain * project(projector, truths))  # [batch, channel, view, row, column]
blurred = back_project(projector, counts)
blurred = (blurred - blurred.mean()) / blurred.std()

network = torch.nn.Sequential(
    torch.nn.Conv3d(1, 4, 3, padding=1),
    torch.nn.Tanh(),
    torch.nn.Conv3d(4, 1, 3, padding=1),
    torch.nn.Softplus(),
)
optimiser, losses = torch.optim.Adam(network.parameters(), lr=0.03), []
for _ in range(60):
    images = network(blurred)
    images.retain_grad()
    residuals = gain * project(projector, images) - counts
    loss = residuals.square().sum() / 2
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

# The loss's gradient by an image is the adjoint of its residuals.
expected = gain * projector.adjoint(residuals[0, 0].detach().numpy())
gradient_error = np.abs(images.grad[0, 0].numpy() - expected).max() / np.abs(expected).max()
print(f"loss from {losses[0]:.0f} to {losses[-1]:.0f}; gradient's error {gradient_error:.1g}")
