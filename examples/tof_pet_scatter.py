"""
Time of flight and scatter in PET
=================================

One scan of a water phantom is reconstructed with and without its times of flight, and with and
without a correction for scatter. Scatter makes the image too hot, and the correction brings the
background to within 10% of the truth. After the same two iterations, the cold rod is empty only
with both time of flight and the correction.
"""

# %%
# The simulator follows each photon through any number of Compton scatterings, and counts those that
# arrive within the energy window. The scanner's timing resolution is 250 ps.

import matplotlib.pyplot as plt
import numpy as np

import emitomo
from emitomo import simulate

timing = emitomo.TimeOfFlight(fwhm_ps=250, bin_ps=125, bins=17)
scanner = emitomo.RingScanner(
    rings=12, crystals_per_ring=144, radius_mm=160, ring_pitch_mm=20, time_of_flight=timing
)
water = {"length_mm": 100, "mu_per_cm": 0.096}
phantom = simulate.Phantom(
    [
        simulate.Cylinder(radius_mm=105, value=1000, **water),
        simulate.Cylinder(radius_mm=32, value=0, centre_mm=(-40, 0, 0), **water),
        simulate.Cylinder(radius_mm=18, value=3000, centre_mm=(55, 0, 0), **water),
        simulate.Cylinder(radius_mm=11, value=3000, centre_mm=(10, 60, 0), **water),
    ]
)
events = simulate.pet_events(phantom, scanner, seconds=0.5, window_kev=(425, 650))
scan = events.sinograms(emitomo.SinogramLayout(scanner, span=3, time_of_flight=timing))

# %%
# The correction knows nothing of that simulation. It works out single scatter from the counts and
# the attenuation map, and fits the rest to the counts beside the body.

grid = emitomo.Grid.centred((48, 48, 12), (5, 5, 10))
images = {}
for timed, own in {"No TOF": scan.without_time_of_flight(), "TOF": scan}.items():
    scatter = emitomo.single_scatter(own)
    print(f"{timed}: {scatter.fraction:.0%} of the counts are found to be scatter")
    for corrected, each in {"uncorrected": own, "corrected": own.replace(scatter=scatter)}.items():
        images[timed, corrected] = emitomo.osem(each, grid=grid, iterations=2).smoothed(8)

# %%
# The figure shows the mean of the middle slices, and profiles through the cold rod and a hot one.

x, y, z = (each.ravel() for each in grid.coordinates())
truth = phantom.image(grid).data[:, :, 5] / 1e3
regions = {"cold": (-40, 0, 22), "hot": (55, 0, 11), "warm": (10, -60, 28)}
masks = {name: np.hypot(x[:, None] - a, y - b) < r for name, (a, b, r) in regions.items()}
figure, axes = plt.subplots(2, 3, figsize=(10, 7), layout="constrained")
means = {}
for axis, ((timed, corrected), image) in zip(axes[:, :2].flat, images.items(), strict=True):
    slab = image.data[:, :, abs(z) < 40].mean(axis=2) / 1e3
    found = means[timed, corrected] = {name: slab[mask].mean() for name, mask in masks.items()}
    print(f"{timed}, {corrected}:", *(f"{name} {kbq:.2f}" for name, kbq in found.items()), "kBq/mL")
    mesh = axis.pcolormesh(x, y, slab.T, cmap="inferno", vmin=0, vmax=4)
    axis.set(title=f"{timed}, scatter {corrected}", xlabel="x (mm)", ylabel="y (mm)", aspect=1)
    axes[int(timed == "TOF"), 2].plot(x, slab[:, abs(y) < 10].mean(axis=1), label=corrected)
for axis, timed in zip(axes[:, 2], ("No TOF", "TOF"), strict=True):
    axis.fill_between(x, truth[:, abs(y) < 10].mean(axis=1), color="0.85", label="truth")
    axis.set(title=f"{timed}, at y = 0", xlabel="x (mm)", ylabel="Activity (kBq/mL)", ylim=(0, 4.2))
    axis.legend(frameon=False, loc="upper left")
figure.colorbar(mesh, ax=axes[:, :2], label="Activity (kBq/mL)", shrink=0.5, location="bottom")
plt.show()
