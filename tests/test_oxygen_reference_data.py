"""Blood curves that others measured."""

import numpy as np
import pytest

import emitomo
import oxygen_scenes as scenes
from conftest import thorough
from oxygen_scenes import ORDERS, T
from test_oxygen import errors


def test_the_laboratorys_nomogram_is_reproduced(data):
    folder = data / "blood-oxygen15"
    flows, integrals = np.loadtxt(folder / "water-nomogram.tsv", skiprows=1)[2:].T
    image = emitomo.DynamicImage(
        integrals.reshape(-1, 1, 1, 1) / 40,
        emitomo.Grid.centred((len(flows), 1, 1), 2),
        start_seconds=[14],
        seconds=[40],
        decay_corrected_to_s=None,
        unit="well counts",
    )
    blood = emitomo.read_blood(folder / "water.tsv", unit="well counts")
    inputs = emitomo.separate_input(blood, order="water")
    maps = emitomo.oxygen_maps(image, inputs, delay_s=15, partition=0.95 / 1.05, density=1.05)
    assert maps["cbf"].data.ravel() == pytest.approx(flows, rel=0.006)


def test_every_bids_and_pmod_file_is_read(data):
    folders = data / "blood-bids", data / "blood-pmod"
    paths = [p for each in folders for p in each.rglob("*") if p.suffix in (".tsv", ".txt", ".bld")]
    assert len(paths) == 12
    for path in paths:
        curve = emitomo.read_blood(path)
        assert curve.unit == ("1/1" if path.name == "ParentFraction.txt" else "Bq/mL"), path
        assert curve.seconds[-1] > 170
        assert curve.decay_corrected
        assert emitomo.info(path)["samples"] == len(curve.seconds) > 5


def test_pmod_files_equal_their_conversions(data):
    def read(name, **options):
        (path,) = data.glob(f"blood-pmod/*/{name}")
        curve = emitomo.read_blood(path, **options)
        return np.column_stack([curve.seconds, curve.activity])

    manual, converted = "converted_recording-manual_blood.tsv", "converted__*.tsv"
    assert read("whole_blood.bld") == pytest.approx(read(converted))
    assert read("plasma_parent.bld") == pytest.approx(read(converted, column="plasma"))
    assert read("ParentFraction.txt") == pytest.approx(read(manual, column="parent fraction"))
    both = np.unique(np.vstack([read(manual), read("*autosampler_blood.tsv")]), axis=0)
    seconds, activity = read("WholeBloodActivity.txt").T
    assert activity == pytest.approx(both[:, 1])
    # The conversion gives two manual samples the times of the plasma that was drawn with them.
    assert seconds[~np.isclose(seconds, both[:, 0])] == pytest.approx([96, 1195.02])


def extended(path, seconds):
    """Beyond its end, the curve falls with this time constant."""
    times, values = np.loadtxt(path, skiprows=1).T
    level = np.polyval(np.polyfit(times[-15:], values[-15:], 1), times[-1])
    tail = level * np.exp((times[-1] - T) / seconds)
    return np.where(times[-1] >= T, np.interp(T, times, values), tail)


@thorough
@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize("order", ORDERS)
def test_plasma_samples_cut_the_errors_on_measured_curves(data, order):
    """The true k is the one that this study's own plasma sample gives."""
    folder, worst = data / "blood-oxygen15", {}
    oxygen = emitomo.read_blood(folder / "oxygen.tsv", unit="Bq/mL")
    sample = emitomo.BloodCurve(
        [112], [oxygen.activity[-5:].mean() * 11841 / 27997], decay_corrected=True
    )
    measured_k = emitomo.separate_input(oxygen, order="oxygen", plasma=sample).record["k_per_min"]
    times = (
        {"none": [], "one": [330], "two": [250, 380]}
        if order[0] == "w"
        else {"none": [], "one": [170], "two": [170, 290]}
    )
    for k in (0.0722, measured_k):
        for name, water_s, oxygen_s in [
            ("water", 300, 200),
            ("water-2", 600, 400),
            ("water", 1000, 600),
        ]:
            curves = (
                extended(folder / f"{name}.tsv", water_s),
                extended(folder / "oxygen.tsv", oxygen_s),
            )
            truth = scenes.combined(order, *curves, k=k)
            image = scenes.scan(truth, 50, 0.4)
            for method in ("linear", "model"):
                for count, seconds in times.items():
                    values = np.interp(seconds, T, truth.water) / 0.87
                    plasma = (
                        emitomo.BloodCurve(seconds, values, decay_corrected=True)
                        if seconds
                        else None
                    )
                    options = {
                        "second_at_s": 180,
                        "inhalation_s": 0,
                        "method": method,
                        "plasma": plasma,
                    }
                    inputs = emitomo.separate_input(scenes.blood(truth), order=order, **options)
                    found, key = np.abs(errors(image, inputs)[::2, 0]), (k, method, count)
                    worst[key] = np.maximum(worst.get(key, 0), found)
    for key, pair in worst.items():
        print(order, *key, "CBF and CMRO2:", pair.round(1))
    for method in ("linear", "model"):
        assert worst[measured_k, method, "two"].max() < worst[measured_k, method, "none"].max()
    assert max(worst[k, "model", "two"].max() for k in (0.0722, measured_k)) < 5
