"""
Calibrating a pinhole camera
============================

A pinhole magnifies small errors of alignment along with the object. Here a scan of three point
sources gives the geometry of a camera that is a little different from its drawing. The same counts
of a rod phantom are then reconstructed twice. The nominal geometry turns the rods into rings, and
the fitted one resolves them.
"""

# %%
# The real camera differs from the nominal one by 0.5 to 3 mm, and by a twist of 1.5°.

import matplotlib.pyplot as plt
from scipy.spatial.distance import pdist

import emitomo
from emitomo import simulate


def camera(focal_length_mm, offset_mm, **orbit):
    return emitomo.SpectGeometry(
        emitomo.Orbit.circular(60, **orbit),
        emitomo.PinholeCollimator(focal_length_mm=focal_length_mm, diameter_mm=0.6),
        emitomo.Detector(shape=96, pixel_mm=1.2, offset_mm=offset_mm),
    )


nominal = camera(120, (0, 0), radius_mm=45)
real = camera(123, (1.5, -1), radius_mm=46, lateral_offset_mm=-0.5, head_twist_deg=1.5)

# %%
# The fit starts from the nominal geometry. It needs the distances between the sources, which set
# the scale, but not their positions.

places_mm = [(11, 2, -8), (-6, 9, 1), (-3, -11, 9)]
sources = simulate.Phantom([simulate.Sphere(radius_mm=0.4, centre_mm=p) for p in places_mm])
points = simulate.spect_scan(sources, real, total_counts=1e6, seed=1)
fit = emitomo.calibrate(points.replace(geometry=nominal), distances_mm=pdist(places_mm))
for name, value in fit.values.items():
    print(f"{name:40} {value:7.2f} ± {fit.uncertainties[name]:.2f}")
print(f"The fit misses the spots on the detector by {fit.residual_rms_mm:.2f} mm (RMS)")

# %%
# The rods are 1 to 2.5 mm across. Only the geometry differs between the two reconstructions.

phantom = simulate.hot_rod(30).scaled(100e6)
scan = simulate.spect_scan(phantom, real, view_seconds=60, isotope="Tc-99m", seed=2)
grid = emitomo.Grid.centred((100, 100, 24), (0.3, 0.3, 1.5))
images = {"Phantom": phantom.image(grid)}
for name, geometry in {"Nominal geometry": nominal, "Fitted geometry": fit.geometry}.items():
    images[name] = emitomo.osem(scan.replace(geometry=geometry), grid=grid, iterations=8)

x, y, z = (each.ravel() for each in grid.coordinates())
slabs = {name: image.data[:, :, abs(z) < 5].mean(axis=2) / 1e6 for name, image in images.items()}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), sharey=True, layout="constrained")
for axis, (name, slab) in zip(axes, slabs.items(), strict=True):
    mesh = axis.pcolormesh(x, y, slab.T, cmap="inferno", vmin=0, vmax=140)
    axis.set(title=name, xlabel="x (mm)", aspect="equal")
axes[0].set_ylabel("y (mm)")
figure.colorbar(mesh, ax=axes, label="Activity (MBq/mL)", shrink=0.85)
plt.show()
