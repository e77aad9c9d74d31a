"""
Two isotopes in one PET scan
============================

All positron emitters give the same 511 keV photons, but Sc-44m also gives a prompt gamma ray that
turns some of its coincidences into triples. That is enough to tell it from F-18, as Fukuchi et al.
showed. Of three rods, one holds both tracers and two hold one each: an ordinary image shows all
three, and each separated image only its own two.
"""

# %%
# The simulated scanner is a small ring with gamma-ray detectors beside it. A coincidence is a
# triple if one of those sees over 800 keV at the same time.

import matplotlib.pyplot as plt
import numpy as np

import emitomo
from emitomo import simulate


def cylinders(places_mm, radius_mm, length_mm, bq_per_ml):
    size = {"radius_mm": radius_mm, "length_mm": length_mm, "value": bq_per_ml}
    return simulate.Phantom([simulate.Cylinder(centre_mm=(*p, 0), **size) for p in places_mm])


def events(tracers, seconds, seed):
    return simulate.mi_pet_events(tracers, seconds=seconds, dead_times_s=(0, 0), seed=seed)


# %%
# Two scans of a wide cylinder calibrate it. F-18 gives the efficiencies of the crystals, and Sc-44m
# the chance of a triple at each place. The counters have no dead time here; for those that do,
# see ``RateCorrection``.

wide = cylinders([(0, 0)], 35, 60, 5e3)
fluorine, scandium = events({"F-18": wide}, 300, seed=1), events({"Sc-44m": wide}, 900, seed=2)
layout = emitomo.SinogramLayout(fluorine.scanner, span=3, mash=2)
crystals = emitomo.normalisation_from_cylinder(
    fluorine.sinograms(layout), radius_mm=35, bq_per_ml=5e3, mu_per_cm=0
)
normalisation = emitomo.DualIsotopeNormalisation.from_cylinders(
    emitomo.sort_coincidences(scandium, 800, layout=layout), detectors=crystals
)

# %%
# One maximum-likelihood fit to the doubles and the triples gives both tracers in Bq/mL.

rods = {"both": (0, 12), "F-18 only": (-11, -5), "Sc-44m only": (10, -8)}
phantoms = {
    "F-18": cylinders([rods["both"], rods["F-18 only"]], 5, 50, 140e3),
    "Sc-44m": cylinders([rods["both"], rods["Sc-44m only"]], 5, 50, 120e3),
}
study = emitomo.sort_coincidences(events(phantoms, 300, seed=3), 800, layout=layout)
grid = emitomo.Grid.centred((44, 44, 16), (1.1, 1.1, 2.34))
tracers = emitomo.separate_tracers(study, normalisation, isotopes=list(phantoms), grid=grid)
ordinary = study.doubles.replace(isotope="F-18", normalisation=crystals)
images = {
    "Ordinary PET, read as F-18": emitomo.osem(ordinary, grid=grid),
    "F-18": tracers["a"],
    "Sc-44m": tracers["b"],
}

# %%
# A rod's concentration is all that lies within 8 mm of its axis, over the rod's own area.

x, y, z = (each.ravel() for each in grid.coordinates())
figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), height_ratios=(3, 2), layout="constrained")
truths = {"F-18": [140, 140, 0], "Sc-44m": [120, 0, 120]}
found = {}
for (above, below), (name, image) in zip(axes.T, images.items(), strict=True):
    slab = image.data[:, :, abs(z) < 14].mean(axis=2) / 1e3
    sums = [slab[np.hypot(x[:, None] - a, y - b) < 8].sum() for a, b in rods.values()]
    found[name] = np.array(sums) * 1.1**2 / (np.pi * 5**2)
    print(f"{name}: {found[name].round(1)} kBq/mL")
    mesh = above.pcolormesh(x, y, slab.T, cmap="inferno", vmin=0, vmax=280)
    above.set(title=name, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    for label, (a, b) in rods.items():
        above.text(a, b - 9.5, label, color="white", ha="center")
    below.bar(["both", "F-18", "Sc-44m"], found[name], 0.6, label="measured")
    below.set(xlabel="What the rod holds", ylabel="Activity (kBq/mL)", ylim=(-8, 280))
    if name in truths:
        below.plot(truths[name], "k_", markersize=36, label="true")
below.legend(frameon=False, markerscale=0.5)
figure.colorbar(mesh, ax=axes[0], label="Activity (kBq/mL)", shrink=0.8)
plt.show()
