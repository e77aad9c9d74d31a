"""
Oxygen-15: two tracers in one blood curve
=========================================

When labelled water and oxygen are given three minutes apart, one arterial curve holds both. Kudomi
et al. (Phys Med Biol 52:1893, 2007) carry the first tracer on beneath the second, by a line or by a
model. Look at how each follows the true tail, and at the errors that remain in blood flow (CBF) and
oxygen metabolism (CMRO2). The subject is made up, so its errors need not match the paper's ten.
"""

# %%
# Each tracer has a first pass and a slow return from the body. The curves have no noise, and are
# corrected for decay.

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import gamma

import emitomo

t = np.arange(4200) / 10


def convolved(curve, kernel):
    return np.convolve(curve, kernel)[: len(t)] / 10


def whole_blood(start_s, seconds, mean_bq_per_ml, returning):
    first = convolved((t >= start_s) & (t < start_s + seconds), gamma.pdf(t, 4, 9, 2.5))
    back = returning * (t > 18) * (0.012 * np.exp(-t / 30) + 0.003 * np.exp(-t / 500))
    curve = first + convolved(first, back)
    level = mean_bq_per_ml * 2 ** (start_s / 122.24)  # as it would have been at time zero
    return level * curve / curve[(t >= start_s) & (t < start_s + 180)].mean()


# %%
# The brain is one voxel, with a CBF of 50 mL/100 g/min and an oxygen extraction of 0.4.


def brain(water, oxygen, flow=0.5 / 60, extraction=0.4, volume=0.04):
    tissue = flow * convolved(water + extraction * oxygen, np.exp(-flow * t / 0.8))
    tissue += volume * 0.85 * (1 - 0.835 * extraction) * oxygen
    frames = 1.05 * tissue.reshape(1, 1, 1, 84, -1).mean(axis=-1)  # 1.05 g in each mL
    timing = {"start_seconds": 5 * np.arange(84), "seconds": [5] * 84, "decay_corrected_to_s": 0}
    return emitomo.DynamicImage(frames, emitomo.Grid.centred(1, 1), unit="Bq/mL", **timing)


# %%
# Oxygen turns slowly into water, which adds to that input. The paper's Table 2 has the mean and the
# deviation of the errors in CBF and in CMRO2, in per cent. With water first, it has none for CBF.

paper = {
    "water-oxygen": {"linear": [(np.nan, 0), (-1.9, 4.2)], "model": [(np.nan, 0), (0.4, 1.6)]},
    "oxygen-water": {"linear": [(-2.1, 1.2), (1.3, 0.6)], "model": [(-0.3, 1.4), (0.2, 0.5)]},
}
figure, axes = plt.subplots(2, 3, figsize=(11, 6.2), layout="constrained")
errors = {}
for (whole, tail, table), order in zip(axes, paper, strict=True):
    first, second = order.split("-")
    water = whole_blood(180 * (second == "water"), 10, 80e3, returning=1)
    oxygen = whole_blood(180 * (second == "oxygen"), 60, 55e3, returning=1.8)
    made = convolved(oxygen, (t > 20) * 0.0722 / 60 * np.exp(-0.0722 / 60 * (t - 20)))
    true = {"water": water + made, "oxygen": oxygen - made}
    blood = emitomo.BloodCurve(t[::10], (water + oxygen)[::10], decay_corrected=True)
    whole.plot(blood.seconds, blood.activity / 1e3, "k", label="combined")
    for axis in (whole, tail):
        axis.fill_between(t, true[first] / 1e3, color="0.82", label=f"true {first}")
        axis.set(xlabel="Time (s)", ylabel="Arterial blood (kBq/mL)")
    for n, method in enumerate(("linear", "model")):
        inputs = emitomo.separate_input(blood, order=order, second_at_s=180, method=method)
        maps = emitomo.oxygen_maps(brain(**true), inputs, cbv=0.04, oxygen_content=0.2, delay_s=0)
        cbf, cmro2 = maps["cbf"].data.item(), maps["cmro2"].data.item()
        ours = errors[order, method] = 100 * (cbf / 50 - 1), 100 * (cmro2 / (50 * 0.4 * 0.2) - 1)
        print(f"{order}, {method}: CBF {ours[0]:+.1f}%, CMRO2 {ours[1]:+.1f}%")
        tail.plot(inputs.seconds, getattr(inputs, first) / 1e3, label=method)
        places = np.arange(2) + 0.28 * n - 0.19
        table.plot(places, ours, f"C{n}o", label=f"{method}, here")
        theirs = np.transpose(paper[order][method])
        table.errorbar(places + 0.1, *theirs, fmt=f"C{n}s", mfc="white", label=f"{method}, paper")
    whole.set(title=f"{first.capitalize()}, then {second}", xlim=(0, 420), ylim=(0, None))
    tail.set(title=f"The separated {first}", xlim=(120, 420), ylim=(0, 60))
    table.axhline(0, color="black", linewidth=0.8)
    table.set(
        title="Errors, beside the paper's",
        ylabel="Error (%)",
        xticks=[0, 1],
        xticklabels=["CBF", "CMRO2"],
    )
    table.set(xlim=(-0.5, 1.5), ylim=(-7, 10))
    whole.legend(frameon=False, fontsize=9, handlelength=1)
    tail.legend(frameon=False, fontsize=9)
    table.legend(frameon=False, fontsize=9, ncols=2, loc="upper center")
plt.show()
