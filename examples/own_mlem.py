"""MLEM, written with a scan's model."""

import numpy as np

import emitomo
from emitomo import simulate

geometry = emitomo.SpectGeometry(
    emitomo.Orbit.circular(24, radius_mm=50),
    emitomo.PinholeCollimator(focal_length_mm=70, diameter_mm=1),
    emitomo.Detector(shape=32, pixel_mm=2.5),
)
scan = simulate.spect_scan(simulate.asymmetric(30), geometry, total_counts=1e6)
model = scan.model(emitomo.Grid.centred(20, 1.7))


def divide(above, below):
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


x = model.uniform_image()
for _ in range(10):
    ratio = divide(model.gains() * model.counts, model.mean(x))
    x *= divide(model.projector.adjoint(ratio), model.sensitivity())

image = model.image(x)
print(emitomo.compare(image, emitomo.mlem(scan, grid=model.grid, iterations=10)))
