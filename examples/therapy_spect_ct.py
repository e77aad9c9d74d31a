"""
Lu-177 SPECT/CT in Bq/mL
========================

A trunk with four organs is scanned at 208 keV through a medium-energy collimator. The
reconstruction takes its attenuation from the CT, its blur from the collimator's name and its
scatter from two side windows. The bars show what each correction does to the organs' activities.
"""

# %%
# Each organ is a ball, with a centre and a radius in mm, and its kBq/mL. The CT has a spine too.

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import emitomo
from emitomo.simulate import Cylinder, Phantom, Sphere

organs = {
    "liver": ((-78, -22, -10), 56, 300),
    "spleen": ((108, -5, -5), 30, 600),
    "kidney": ((55, 55, 5), 26, 900),
    "tumour": ((25, -50, 0), 18, 1500),
}
fine = emitomo.Grid.centred((128, 88, 68), 2.6)
outline = {x: 105 - x**2 / 400 for x in range(-60, 61, 15)}
trunk = [Cylinder(radius_mm=r, length_mm=180, centre_mm=(x, 0, 0)) for x, r in outline.items()]
spine = Cylinder(radius_mm=18, length_mm=180, centre_mm=(0, 62, 0), value=1.6)
ct = emitomo.Image(1000 * (Phantom([*trunk, spine]).image(fine).data - 1), fine, unit="HU")
balls = [Sphere(centre_mm=c, radius_mm=r, value=kbq / 30) for c, r, kbq in organs.values()]
truth = emitomo.Image(Phantom(trunk + balls).scaled(30e3).image(fine), fine, unit="Bq/mL")

# %%
# The counts come from the scan's own model, on a finer grid than the image's. The scatter is made
# up, as a broad copy of them that the side windows measure exactly. Real scatter is less simple.

camera = emitomo.SpectGeometry(
    emitomo.Orbit.circular(60, radius_mm=200),
    emitomo.ParallelHoleCollimator.named("Siemens ME"),
    emitomo.Detector(shape=(40, 88), pixel_mm=4.4, intrinsic_fwhm_mm=3.8),
)
terms = {"isotope": "Lu-177", "view_seconds": 30, "calibration_cps_per_mbq": 9.5}
blank = emitomo.SpectScan(np.zeros(camera.shape), camera, window_kev=(187, 229), **terms)
mu = emitomo.attenuation_from_ct(ct, energy_kev=208)
primary = blank.replace(mu=mu).model(fine, support=truth).mean(truth.data)
scatter = 0.3 * gaussian_filter(primary, (0, 6, 6))

poisson = np.random.default_rng(0).poisson
peak = blank.replace(counts=poisson(primary + scatter))
lower = emitomo.SpectScan(poisson(0.8 * scatter), camera, window_kev=(166, 187))
upper = emitomo.SpectScan(poisson(0.2 * scatter), camera, window_kev=(229, 250))
scatter_in_peak = emitomo.scatter_estimate(peak, lower, upper)

# %%
# Each correction is a term of the scan. Regions reach 8 mm beyond the organs, to take in the blur.

scans = {
    "No correction": peak,
    "Attenuation": peak.replace(mu=mu),
    "Attenuation and scatter": peak.replace(mu=mu, background=scatter_in_peak),
}
grid = emitomo.Grid.centred((80, 80, 40), 4.4)
images = {name: emitomo.osem(scan, grid=grid, iterations=8) for name, scan in scans.items()}

wider = [Phantom([Sphere(centre_mm=c, radius_mm=r + 8)]) for c, r, _ in organs.values()]
labels = emitomo.Image(np.select([w.image(grid).data > 0.5 for w in wider], [1, 2, 3, 4]), grid)
mbq = {}
print(f"{'MBq':24}", *(f"{organ:>7}" for organ in organs))
for name, image in ({"Truth": truth} | images).items():
    mbq[name] = np.array([row["mbq"] for row in emitomo.region_table(image, labels)])
    print(f"{name:24}", *(f"{value:7.1f}" for value in mbq[name]))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
x, y, _ = (each.ravel() for each in fine.coordinates())
kbq = images["Attenuation and scatter"].smoothed(10).resampled(fine).data[:, :, 34].T / 1e3
left.pcolormesh(x, y, ct.data[:, :, 34].T, cmap="gray", vmin=-300, vmax=700)
mesh = left.pcolormesh(x, y, kbq, cmap="plasma", alpha=np.clip(kbq / 200 - 0.25, 0, 1))
left.set(title="Corrected SPECT over the CT", xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
left.invert_yaxis()
figure.colorbar(mesh, label="Activity (kBq/mL)", shrink=0.8)
for number, name in enumerate(images):
    right.bar(np.arange(4) + 0.27 * (number - 1), 100 * mbq[name] / mbq["Truth"], 0.25, label=name)
right.axhline(100, color="black", linewidth=0.8)
right.set(xticks=range(4), xticklabels=organs, ylabel="Activity (% of the truth)", ylim=(0, 150))
right.legend(ncols=2, frameon=False)
plt.show()
