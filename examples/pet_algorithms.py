"""
Three ways to reconstruct PET
=============================

One noisy 3D scan is reconstructed by filtered back-projection, by OSEM and by penalised likelihood.
All three give the background's concentration. Penalised likelihood has the least noise here, and
still recovers a little more of the hot spheres' activity.
"""

# %%
# A water cylinder holds four hot spheres and two cold ones. The events include randoms, and the
# scan that comes back knows its attenuation and its normalisation.

import matplotlib.pyplot as plt
import numpy as np

import emitomo
from emitomo import simulate

shapes = [simulate.Cylinder(radius_mm=90, length_mm=90, mu_per_cm=0.096)]
for number, (radius, value) in enumerate([(5, 4), (6.5, 4), (8.5, 4), (11, 4), (14, 0), (19, 0)]):
    centre = 52 * np.cos(number * np.pi / 3), 52 * np.sin(number * np.pi / 3), 0
    shapes.append(simulate.Sphere(radius_mm=radius, centre_mm=centre, value=value, mu_per_cm=0.096))
phantom = simulate.Phantom(shapes).scaled(4000)

scanner = emitomo.RingScanner.named("ECAT 953B")
events = simulate.pet_events(phantom, scanner, seconds=20, window_ns=12)
scan = events.sinograms(emitomo.SinogramLayout(scanner, span=3, mash=2))

# %%
# Each method takes the same scan and gives Bq/mL. OSEM is followed by the usual Gaussian filter.
# ``reconstruct`` maximises the likelihood with a relative difference prior, and picks its weight.

grid = emitomo.Grid.centred((88, 88, 31), (2.5, 2.5, 3.375))
images = {
    "3D filtered back-projection": emitomo.fbp3d(scan, grid=grid),
    "OSEM 3 x 8, 5 mm filter": emitomo.osem(scan, grid=grid, iterations=3, subsets=8).smoothed(5),
    "Penalised likelihood": emitomo.reconstruct(scan, grid=grid),
}

# %%
# The noise is the deviation of the voxels in the middle of the cylinder. The recovery is a hot
# sphere's mean over its true value.

x, y, z = grid.coordinates()
middle = (np.hypot(x, y) < 28) & (abs(z) < 30)
hot = shapes[1:5]
masks = [simulate.Phantom([sphere]).image(grid).data > 2 for sphere in hot]

figure, axes = plt.subplot_mosaic("ABC;DDE", figsize=(10, 6), layout="constrained")
level, noise, recovery = {}, {}, {}
for letter, (name, image) in zip("ABC", images.items(), strict=True):
    kbq = image.data / 1e3
    level[name], noise[name] = kbq[middle].mean(), 100 * kbq[middle].std() / kbq[middle].mean()
    recovery[name] = [100 * kbq[mask].mean() / 16 for mask in masks]
    print(f"{name}: background {level[name]:.2f} kBq/mL (true 4), noise {noise[name]:.0f}%")
    section = kbq[:, :, 15].T
    mesh = axes[letter].pcolormesh(x.ravel(), y.ravel(), section, cmap="inferno", vmin=0, vmax=16)
    axes[letter].set(title=name, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    axes["D"].plot([2 * sphere.radius_mm for sphere in hot], recovery[name], "o-", label=name)
axes["D"].set(xlabel="Diameter of the hot sphere (mm)", ylabel="Recovery (%)", ylim=(40, 100))
axes["D"].legend(frameon=False, loc="upper left")
axes["E"].bar(["FBP", "OSEM", "Penalised"], noise.values(), 0.6, color=["C0", "C1", "C2"])
axes["E"].set(xlabel="Method", ylabel="Noise in the background (%)")
figure.colorbar(mesh, ax=axes["C"], label="Activity (kBq/mL)", shrink=0.85)
plt.show()
