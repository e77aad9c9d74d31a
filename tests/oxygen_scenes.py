"""Blood curves by plain convolution, and tissue curves from an ODE solver."""

import json

import nibabel
import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import fftconvolve

import emitomo

STEP = 0.05
T = np.arange(0, 420.01, STEP)
DECAY = np.log(2) / 122.24
DURATIONS = np.repeat([5.0, 15, 5, 15], [18, 6, 18, 8])
STARTS = np.cumsum(DURATIONS) - DURATIONS
ORDERS = ["water-oxygen", "oxygen-water"]


def convolve(a, b):
    return (fftconvolve(a, b)[: len(T)] - (a * b[0] + b * a[0]) / 2) * STEP


def later(curve, seconds):
    return np.interp(T - seconds, T, curve, left=0)


def bolus(random, inhalation=0):
    """Eq. 10, or eq. 12, with a random shape and an area of about 10^7 Bq s/mL."""
    draw, arrival, curve = random.uniform, random.uniform(18, 28), 0
    for height, rate in ((1, draw(0.05, 0.15)), (draw(0.04, 0.15), draw(0.001, 0.006))):
        gauss = np.exp(-(((T - arrival) / draw(2, 5)) ** 2) / 2)
        curve = curve + height * convolve(np.exp(-rate * T), gauss / gauss.sum())
    curve = convolve(curve, 1.0 * (inhalation > T)) if inhalation else curve
    return curve * draw(0.7e7, 1.4e7) / (curve[T < 180].sum() * STEP)


def combined(order, water, oxygen, k=0.0722, second_at=180):
    """The true inputs, from each tracer's whole blood."""
    curves = {"water": water, "oxygen": oxygen}
    for name in order.split("-")[1:]:
        curves[name] = later(curves[name], second_at) * np.exp(DECAY * second_at)
    water, oxygen = (curve * (name in order) for name, curve in curves.items())
    made = convolve(later(oxygen, 20), k / 60 * np.exp(-k / 60 * T))
    second = second_at if "-" in order else None
    return emitomo.ArterialInputs(T, water + made, oxygen - made, order, second)


def inputs(order, seed=0, **options):
    random = np.random.default_rng(seed)
    return combined(order, bolus(random), bolus(random, 60), **options)


def blood(truth, noise=0.0, seed=0, delay=0.0):
    counts = (later(truth.water + truth.oxygen, delay) * np.exp(-DECAY * T))[::20].clip(0)
    spread = noise * np.sqrt(counts * (truth.water * np.exp(-DECAY * T)).max())
    values = np.random.default_rng(seed).normal(counts, spread)
    return emitomo.BloodCurve(T[::20], values, decay_corrected=False)


def scan(truth, cbf, oef, cbv=0.04, corrected=True, starts=STARTS, durations=DURATIONS):
    """The solver also integrates what the scanner counts. The density is 1."""
    cbf, oef, cbv = (np.ravel(each) for each in np.broadcast_arrays(cbf, oef, cbv))
    flow, edges = cbf / 6000, np.unique([0, *starts, *(starts + durations)])

    def rates(t, state):
        water, oxygen = (np.interp(t, T, each) for each in (truth.water, truth.oxygen))
        held = state[: len(flow)]
        seen = held + cbv * 0.85 * (1 - 0.835 * oef) * oxygen
        return np.append(flow * (water + oef * oxygen - held / 0.8), seen * np.exp(-DECAY * t))

    solved = solve_ivp(
        rates, edges[[0, -1]], np.zeros(2 * len(flow)), t_eval=edges, max_step=2, rtol=1e-5
    )
    sums = solved.y[len(flow) :]
    sums = (
        sums[:, np.searchsorted(edges, starts + durations)]
        - sums[:, np.searchsorted(edges, starts)]
    )
    decayed = (np.exp(-DECAY * starts) - np.exp(-DECAY * (starts + durations))) / DECAY
    return emitomo.DynamicImage(
        (sums / (decayed if corrected else durations))[:, None, None],
        emitomo.Grid.centred((len(flow), 1, 1), 2),
        start_seconds=starts,
        seconds=durations,
        decay_corrected_to_s=0 if corrected else None,
        unit="Bq/mL",
    )


def save_bids(folder, curve, image=None, name="sub-01"):
    """In kBq/mL, and with no help from emitomo."""
    rows = np.column_stack([curve.seconds, curve.corrected().activity / 1000])
    heading = "time\twhole_blood_radioactivity"
    np.savetxt(folder / f"{name}_blood.tsv", rows, "%.7g", "\t", header=heading, comments="")
    units = {"time": {"Units": "s"}, "whole_blood_radioactivity": {"Units": "kBq/ml"}}
    (folder / f"{name}_blood.json").write_text(json.dumps(units))
    if image is not None:
        stored = nibabel.Nifti1Image(image.data, image.grid.affine)
        stored.header.set_xyzt_units("mm")
        stored.to_filename(folder / f"{name}_pet.nii.gz")
        fields = {
            "FrameTimesStart": image.start_seconds.tolist(),
            "FrameDuration": image.seconds.tolist(),
            "Units": "Bq/mL",
            "ImageDecayCorrected": image.decay_corrected_to_s is not None,
            "ImageDecayCorrectionTime": 0,
        }
        (folder / f"{name}_pet.json").write_text(json.dumps(fields))
