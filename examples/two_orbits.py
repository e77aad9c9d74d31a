"""
Pinhole SPECT from two orbits
=============================

A pinhole on one circular orbit measures complete data only in the plane of that orbit. In a stack
of nine disks, the outer ones therefore run together. A second orbit, whose plane is tilted by 45°,
supplies what is missing: look at the gaps between the outer disks, in the images and the profiles.
"""

# %%
# The camera takes 120 views on each orbit, through a pinhole of 1 mm. The disks are 3 mm thick and
# 3 mm apart, and hold 20 MBq/mL of Tc-99m.

import matplotlib.pyplot as plt
import numpy as np

import emitomo
from emitomo import simulate

geometry = emitomo.SpectGeometry(
    [emitomo.Orbit.circular(120, radius_mm=85, tilt_deg=tilt) for tilt in (0, 45)],
    emitomo.PinholeCollimator(focal_length_mm=135, diameter_mm=1),
    emitomo.Detector(shape=128, pixel_mm=1.6),
)
phantom = simulate.multi_disk().scaled(20e6)
scan = simulate.spect_scan(phantom, geometry, view_seconds=60, isotope="Tc-99m")

# %%
# The same call reconstructs the first orbit alone, and then both. It chooses its own smoothing and
# stops when the image has settled.

grid = emitomo.Grid.centred(128, 0.5)
images = {
    "Phantom": phantom.image(grid),
    "One orbit": emitomo.reconstruct(scan.orbit(0), grid=grid),
    "Two orbits": emitomo.reconstruct(scan, grid=grid),
}

# %%
# A profile along the axis gives each gap's contrast with the dimmer of the two disks beside it.

x, y, z = (each.ravel() for each in grid.coordinates())
near_axis = np.hypot(x[:, None], y) < 5
profiles = {name: image.data[near_axis].mean(axis=0) / 1e6 for name, image in images.items()}
worst_contrast = {}
for name, profile in profiles.items():
    levels = np.array([profile[abs(z - mm) < 1].mean() for mm in range(-24, 25, 3)])
    disks, gaps = np.minimum(levels[:-1:2], levels[2::2]), levels[1::2]
    worst_contrast[name] = ((disks - gaps) / (disks + gaps)).min()
    print(f"{name}: the worst gap has a contrast of {worst_contrast[name]:.2f}")

figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), height_ratios=(3, 2), layout="constrained")
for (above, below), (name, image) in zip(axes.T, images.items(), strict=True):
    section = image.data[:, len(y) // 2] / 1e6
    mesh = above.pcolormesh(z, x, section, cmap="inferno", vmin=0, vmax=25)
    above.set(title=name, xlabel="z, along the axis (mm)", ylabel="x (mm)", aspect="equal")
    below.fill_between(z, profiles["Phantom"], color="0.85")
    below.plot(z, profiles[name])
    below.set(xlabel="z (mm)", ylabel="On the axis (MBq/mL)", xlim=(-32, 32), ylim=(0, 26))
figure.colorbar(mesh, ax=axes[0], label="Activity (MBq/mL)", shrink=0.8)
plt.show()
