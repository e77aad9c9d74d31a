"""A prior of your own: log cosh of the differences between neighbours, which keeps edges."""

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


scanner = emitomo.RingScanner(rings=6, crystals_per_ring=96, radius_mm=60, ring_pitch_mm=5)
grid = emitomo.Grid.centred(11, 2.5)
projector = emitomo.SinogramProjector(emitomo.SinogramLayout(scanner), grid)
truth = 10 * simulate.asymmetric(27).image(grid).data  # edges are differences over 1
counts = np.random.default_rng(0).poisson(0.02 * projector.forward(truth))
image = emitomo.reconstruct(emitomo.Scan(counts, projector, gains=0.02), prior=LogCosh())
print(emitomo.compare(image, truth))
