"""Assigning to an attribute acts as the constructor would, or is refused by a word on `replace`."""

import copy
import dataclasses
import inspect
import pickle
from functools import cache

import numpy as np
import pytest

import emitomo
from emitomo import EmitomoWarning, Grid, Image, InputError, simulate
from emitomo._activation.design import scans_by_subject
from emitomo._core.acquisition import mean_background_of
from emitomo._core.assignment import Assignable
from emitomo._pet.layout import changed_layout
from emitomo._pet.normalisation import bin_efficiencies
from emitomo.simulate._phantom import absorbers
from pet_scenes import EFFICIENCIES, GRID, SCANNER, SPOTS
from scenes import GRID as SPECT_GRID
from scenes import PHANTOM, parallel_geometry

CLASSES = {
    name: value
    for module in (emitomo, simulate)
    for name in module.__all__
    if inspect.isclass(value := getattr(module, name))
    and not issubclass(value, Exception)
    and not inspect.isabstract(value)
}
RANDOM = np.random.default_rng(3)
GEOMETRY, LAYOUT = parallel_geometry(8), emitomo.SinogramLayout(SCANNER, span=3, mash=4)
WIDER = dataclasses.replace(SCANNER, radius_mm=110.001, name="wider")
SMALL = Grid.centred((12, 13, 11), (11, 10, 3.5))
MU = SPOTS.attenuation(GRID)
NORMALISATION = emitomo.Normalisation(SCANNER, crystals=EFFICIENCIES)
TIMES = {"seconds": 5, "isotope": "F-18", "calibration_factor": 2}


def noise(shape, mean=20):
    return RANDOM.poisson(mean, shape).astype(np.float32)


@cache
def events(seed=0):
    scan = simulate.pet_events(SPOTS.scaled(20), SCANNER, seconds=5, window_ns=40000, seed=seed)
    return emitomo.Events.joined(scan.chunks())


def sinograms(mean=20, **terms):
    return emitomo.PetScan(noise(LAYOUT.shape, mean), LAYOUT, **terms)


def spect():
    timing = {"view_seconds": 900, "isotope": "Tc-99m"}
    return emitomo.SpectScan(noise(GEOMETRY.shape), GEOMETRY, **timing)


def some_scatter():
    scan = sinograms(mu=MU, window_kev=(400, 600), energy_resolution=0.2)
    return emitomo.single_scatter(scan, activity=SPOTS.image(GRID), fit_tails=False)


def pet_terms():
    before = sinograms(1, seconds=5, start_seconds=-5)
    return {"seconds": 4, "start_seconds": 1, "isotope": "O-15", "axes": "RAS", "blur": False} | {
        "centre_mm": (3, 0, 1),
        "resolution_mm": 20,
        "normalisation": NORMALISATION,
        "mu": MU,
        "randoms": "none",
        "lower_window": sinograms(3, seconds=5),
        "scatter_factor": 0.4,
        "background_frame": before,
        "dead_time_s": 2e-6,
        "calibration_factor": 7,
        "window_kev": (400, 600),
        "energy_resolution": 0.2,
        "scatter": some_scatter(),
    }


def reconstructed(scan):
    grid = SPECT_GRID if isinstance(scan, emitomo.SpectScan) else SMALL
    image = emitomo.mlem(scan, grid=grid, iterations=1, threads=1)
    return image.data, image.unit, image.record["acquisition"]


def projected(projector):
    ramp = np.arange(projector.grid.size, dtype=np.float32).reshape(projector.grid.shape)
    return projector.forward(ramp), projector.threads


def attributes(instance):
    return {name: value for name, value in vars(instance).items() if not name.startswith("_")}


def pet_sample():
    terms = TIMES | {"resolution_mm": 12, "scatter_factor": 0.1}
    return terms | {"lower_window": sinograms(2, seconds=5)}


def projector_changes(grid):
    half = np.indices(grid.shape)[0] > 5
    return {"grid": GRID, "support": half, "support_radius_mm": 9, "threads": 2}


# For each class: the arguments of a sample, another value for each, and what shows their effect.
SAMPLES = {
    "SpectScan": lambda: (
        spect()._arguments(),
        {"counts": noise(GEOMETRY.shape).astype(int), "geometry": parallel_geometry(8, start_deg=9)}
        | {"view_seconds": 30, "start_seconds": 5000, "isotope": "I-123", "decay_corrected": True}
        | {"window_kev": (126, 154), "blur": False, "mu": MU, "rays": 1, "sheets": True}
        | {"background": noise(GEOMETRY.shape, 2), "uniformity": noise(GEOMETRY.shape[1:]) / 20}
        | {"calibration_cps_per_mbq": 50},
        reconstructed,
    ),
    "Scan": lambda: (
        {"counts": noise(GEOMETRY.shape), "projector": spect().projector(SPECT_GRID)},
        {"counts": noise(GEOMETRY.shape), "gains": 3, "background": 2},
        lambda scan: emitomo.mlem(scan, iterations=1).data,
    ),
    "StackedScan": lambda: (
        {"parts": [spect(), spect()]},
        {"parts": [spect()]},
        lambda scan: emitomo.mlem(scan, grid=SPECT_GRID, iterations=1).data,
    ),
    "PetScan": lambda: (
        {"counts": noise(LAYOUT.shape), "layout": LAYOUT, "delayeds": noise(LAYOUT.shape, 2)}
        | pet_sample(),
        {"counts": noise(LAYOUT.shape), "delayeds": noise(LAYOUT.shape, 3), "summed": False}
        | {"layout": changed_layout(LAYOUT, scanner=WIDER)}
        | {"background": noise(LAYOUT.shape, 1), "precorrected": True}
        | pet_terms(),
        reconstructed,
    ),
    "ListModeScan": lambda: (
        {"events": events(), "scanner": SCANNER} | pet_sample(),
        {"events": events(1), "scanner": WIDER} | pet_terms(),
        reconstructed,
    ),
    "DualIsotopeScan": lambda: (
        {"doubles": sinograms(), "triples": sinograms(2)},
        {"doubles": sinograms(), "triples": sinograms(3), "windows_kev": 700, "chance": 0.01}
        | {"inclusive": 1},
        attributes,
    ),
    "SpectProjector": lambda: (
        {"geometry": GEOMETRY, "grid": SPECT_GRID, "threads": 1},
        projector_changes(SPECT_GRID)
        | {"geometry": parallel_geometry(6), "blur": False, "mu": MU, "rays": 1}
        | {"sheets": True},
        projected,
    ),
    "SinogramProjector": lambda: (
        {"layout": LAYOUT, "grid": SMALL, "threads": 1},
        projector_changes(SMALL)
        | {
            "layout": changed_layout(LAYOUT, mash=2),
            "resolution_mm": 20,
            "axes": "RAS",
            "centre_mm": 4,
        },
        projected,
    ),
    "Image": lambda: (
        {"data": noise(SMALL.shape), "grid": SMALL},
        {"data": noise(SMALL.shape).tolist(), "grid": Grid.centred(SMALL.shape, 1), "unit": "HU"}
        | {"record": {"by": "hand"}},
        attributes,
    ),
    "DynamicImage": lambda: (
        {"data": noise((*SMALL.shape, 2)), "grid": SMALL, "start_seconds": [0, 9]}
        | {"seconds": [5, 5], "decay_corrected_to_s": None},
        {"data": noise((*SMALL.shape, 2)).astype(int), "grid": Grid.centred(SMALL.shape, 1)}
        | {"start_seconds": [1, 8], "seconds": [4, 3], "decay_corrected_to_s": 0, "unit": "Bq/mL"}
        | {"isotope": "O-15", "record": {"by": "hand"}},
        attributes,
    ),
    "BloodCurve": lambda: (
        {"seconds": [0, 1, 2], "activity": [5, 7, 6], "decay_corrected": False},
        {"seconds": [4, 3, 3], "activity": [1, 2, 3], "decay_corrected": 1, "unit": "kBq/mL"}
        | {"record": {"by": "hand"}},
        attributes,
    ),
    "Normalisation": lambda: (
        {"scanner": SCANNER},
        {"scanner": WIDER, "crystals": 0.5, "absolute": 1}
        | {"radial": noise(SCANNER.bins).tolist()},
        attributes,
    ),
    "Events": lambda: (
        {"crystal_a": [1, 2], "crystal_b": [50, 60]},
        {"crystal_a": [3.0, 4.0], "crystal_b": [7, 8], "time_s": [1, 2], "delayed": [0, 1]}
        | {"gamma_kev": [900, 0], "gamma_ns": [1, 0], "tof_ps": [40, -9]},
        attributes,
    ),
    "CrystalScanner": lambda: (
        {"positions_mm": [[9, 0, 0], [0, 9, 0]]},
        {"positions_mm": [[5, 0, 0], [0, 5, 0]], "labels": [[0, 0, 0], [0, 1, 0]], "name": "two"},
        lambda scanner: (attributes(scanner), scanner._pitch_mm),
    ),
    "Design": lambda: (
        {"images": [MU, MU]},
        {"images": (MU, Image(MU.data, GRID)), "names": "ab", "scores": {"Age": [30, 40]}}
        | dict.fromkeys(("subject", "condition", "block", "group"), ("A", "B")),
        lambda design: (design.images, design.names, design.scores, design.factors),
    ),
    "Phantom": lambda: (
        {"shapes": SPOTS.shapes},
        {"shapes": list(PHANTOM.shapes)},
        lambda phantom: (phantom.shapes, absorbers(phantom)),
    ),
}
TOGETHER = {  # tested below
    "Normalisation": {"bins", "layout", "geometric", "interference", "axial"},
    "Design": {"factors"},
    "ListModeScan": {"time_of_flight"},
}


def same(a, b):
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and type(a) is type(b):
        return len(a) == len(b) and all(map(same, a, b))
    if isinstance(a, np.ndarray):
        return isinstance(b, np.ndarray) and a.dtype == b.dtype and np.array_equal(a, b)
    return type(a) is type(b) and a == b


@pytest.mark.filterwarnings("ignore::emitomo.EmitomoWarning")  # the counts are mere noise
@pytest.mark.parametrize("name", [n for n, c in CLASSES.items() if issubclass(c, Assignable)])
def test_assignment_after_use_gives_what_the_constructor_gives(name):
    cls, (arguments, changes, outcome) = CLASSES[name], SAMPLES[name]()
    assert set(changes) | TOGETHER.get(name, set()) == set(cls._ARGUMENTS)
    original = cls(**arguments)
    before = outcome(original)  # which fills its caches
    for key, value in changes.items():
        instance = copy.copy(original)
        setattr(instance, key, value)
        assert same(outcome(instance), outcome(cls(**arguments | {key: value}))), key
        assert key == "precorrected" or not same(outcome(instance), before), key  # it only permits
    assert same(outcome(original), before)

    others = {key for key in dir(original) if key[0] != "_"} - {*cls._ARGUMENTS, "record"}
    for key in (key for key in others if not callable(getattr(original, key))):
        with pytest.raises(InputError, match="replace"):
            setattr(original, key, object())


@pytest.mark.parametrize("name", [n for n, c in CLASSES.items() if not issubclass(c, Assignable)])
def test_every_other_class_refuses_and_says_what_to_do(name):
    cls = CLASSES[name]
    keys = {*inspect.signature(cls).parameters, *getattr(cls, "__dataclass_fields__", ())}
    keys |= {key for key, member in inspect.getmembers(cls) if isinstance(member, property)}
    for key in (key for key in keys if key[0] != "_"):
        with pytest.raises(AttributeError, match=rf"{name}\.{key} cannot be assigned.*replace"):
            setattr((float if issubclass(cls, float) else object).__new__(cls), key, 1)


def test_assignments_need_only_agree_at_the_end():
    image = Image(noise(SMALL.shape), SMALL)
    image.data = image.data[:5]
    assert "Image" in repr(image)
    with pytest.raises(InputError, match=r"the data assigned.*\(12, 13, 11\).*replace"):
        image.smoothed(3)
    image.grid = Grid(image.data.shape, image.grid.affine)
    assert image.smoothed(3).data.shape == (5, 13, 11)

    curve = emitomo.BloodCurve([0, 1, 2], [1, 1, 1], decay_corrected=True)
    curve.unit, curve.seconds, curve.activity = "kBq/mL", [9, 3, 6], [3, 1, 2]
    assert (curve.activity.tolist(), curve.unit) == ([1000, 2000, 3000], "Bq/mL")

    normalisation = emitomo.Normalisation(SCANNER)
    normalisation.bins = np.full(LAYOUT.shape, 2)
    normalisation.layout = LAYOUT
    assert bin_efficiencies(normalisation, LAYOUT, np.arange(2)).mean() == 2

    design = emitomo.Design([MU] * 3, condition="aba")
    design.images, design.names = design.images[:2], design.names[:2]
    design.factors = {name: values[1:] for name, values in design.factors.items()}
    assert design.factors["condition"].tolist() == ["b", "a"]
    assert len(scans_by_subject(design)[0]) == 2

    scan = emitomo.SpectScan(noise(GEOMETRY.shape), GEOMETRY)
    scan.isotope = "Tc-99m"
    scan.counts = scan.counts[::2]
    assert same(scan.replace(counts=noise(GEOMETRY.shape), isotope=None).geometry, GEOMETRY)
    scan.geometry, scan.view_seconds = parallel_geometry(4), 10
    assert scan.start_seconds.tolist() == [0, 10, 20, 30]
    assert scan.isotope.name == "Tc-99m"


@pytest.mark.parametrize(
    ("key", "value"), [("mu", MU.data), ("normalisation", "norm.npz"), ("randoms", "some")]
)
def test_a_bad_value_stops_the_reconstruction_until_it_is_mended(key, value):
    scan = sinograms()
    before, good = reconstructed(scan), getattr(scan, key)
    setattr(scan, key, value)
    with pytest.raises(InputError, match=f"the {key} assigned to it.*replace"):
        reconstructed(scan)
    setattr(scan, key, good)
    assert same(reconstructed(scan), before)


@pytest.mark.parametrize(
    "make", [spect, sinograms, lambda: emitomo.ListModeScan(events(), SCANNER, randoms="none")]
)
def test_counts_can_be_scaled_in_place(make):
    scan = make()
    before = reconstructed(scan)[0]
    scan.counts *= 2
    scan.blur = scan.blur
    np.testing.assert_allclose(reconstructed(scan)[0], 2 * before, rtol=1e-4)


def test_counts_may_go_negative_on_the_way():
    scan = spect()
    expected = reconstructed(scan.replace(counts=np.maximum(scan.counts - 15, 0)))
    scan.counts -= 15
    with pytest.raises(InputError, match=r"negative counts.*replace"):
        reconstructed(scan)
    scan.counts[scan.counts < 0] = 0
    assert same(reconstructed(scan), expected)


def test_either_half_of_the_scatter_model_turns_it_off():
    for key in ("lower_window", "scatter_factor"):
        scan = sinograms(**pet_sample())
        setattr(scan, key, None)
        assert mean_background_of(scan) is None
        assert scan._settings()["scatter_factor"] is None


def test_assignment_to_a_part_reaches_the_scan_that_holds_it():
    scan = pickle.loads(pickle.dumps(sinograms(normalisation=NORMALISATION)))
    before = reconstructed(scan)[0]
    scan.normalisation.crystals *= 2
    np.testing.assert_allclose(reconstructed(scan)[0], before / 4, rtol=1e-4)


def test_a_misspelt_name_is_warned_of_and_a_users_own_is_kept():
    scan, image = sinograms(), Image(noise(SMALL.shape), SMALL)
    for owner, key in ((scan, "normalization"), (scan, "attenuation"), (image, "units")):
        with pytest.warns(EmitomoWarning, match=f"no attribute '{key}'"):
            setattr(owner, key, 1)
    for owner in (scan, image, Grid.centred(3, 1), parallel_geometry(4)):
        owner.patient_id, owner.note = 7, "first"
        owner.note = "second"
        assert (owner.patient_id, owner.note) == (7, "second")
    record = image.record
    scan.mu, image.unit = MU, "Bq/mL"
    assert scan.note == "second"
    assert image.record is record
    dual = emitomo.DualIsotopeScan(scan, sinograms(2))
    dual.note = "bed 1"
    assert dual.replace(chance=0.1).chance == 0.1


def test_a_users_subclass_keeps_its_own_constructor():
    class Ones(Image):
        def __init__(self, name):
            self.name = name
            super().__init__(np.zeros(SMALL.shape), SMALL)
            self.data = np.ones(SMALL.shape, int)

    ones = Ones("mine")
    assert (type(ones), ones.name, ones.data.dtype, ones.data.min()) == (Ones, "mine", "f4", 1)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
)
def test_copies_keep_what_was_assigned_and_are_apart(duplicate):
    scan = sinograms()
    scan.normalisation, scan.note = NORMALISATION, "mine"
    twin = duplicate(scan)
    assert twin.note == "mine"
    assert same(reconstructed(twin), reconstructed(scan))
    twin.normalisation = None
    assert scan.normalisation is NORMALISATION
    assert not same(reconstructed(twin)[0], reconstructed(scan)[0])


def test_times_of_flight_and_components_are_assigned_with_what_they_need():
    scan, own = emitomo.ListModeScan(events(), SCANNER), emitomo.Normalisation(SCANNER)
    timed = events()
    timed.tof_ps = np.zeros(len(timed))
    scan.time_of_flight, scan.events = emitomo.TimeOfFlight(fwhm_ps=99, bin_ps=99, bins=3), timed
    assert scan.sinograms().counts.shape[1] == 3
    own.geometric, own.interference = np.full((11, 57), 2), np.ones((57, 8))
    with pytest.raises(InputError, match="go together"):
        sinograms(normalisation=own)
    own.axial = np.ones((6, 6))
    assert own.geometric.dtype == np.float32
