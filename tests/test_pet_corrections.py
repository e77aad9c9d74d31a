"""Corrections from other programs: sinograms, PETRIC's folders and the mMR's components."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import emitomo
from emitomo import EmitomoWarning, InputError, Normalisation, PetScan, SinogramLayout, simulate
from emitomo._pet.gains import bin_gains
from emitomo._pet.normalisation import detector_gains
from pet_scenes import GRID, SCANNER, SPOTS, crystal_pairs
from scenes import assert_close

LAYOUT = SinogramLayout(SCANNER, span=3)
TIMING = emitomo.TimeOfFlight(fwhm_ps=300, bin_ps=400, bins=3)
STIR_SINOGRAM = """!INTERFILE :=
!imaging modality := PT
name of data file := {name}.s
patient orientation := head_in
patient rotation := supine
imagedata byte order := LITTLEENDIAN
!PET data type := Emission
!number format := float
!number of bytes per pixel := 4
radionuclide name[1] := ^18^Fluorine
image duration (sec)[1] := 600
matrix axis label [4] := segment
!matrix size [4] := 7
matrix axis label [3] := axial coordinate
!matrix size [3] := {{1,2,3,4,3,2,1}}
matrix axis label [2] := view
!matrix size [2] := 48
!matrix size [1] := 47
minimum ring difference per segment := {{-3,-2,-1,0,1,2,3}}
maximum ring difference per segment := {{-3,-2,-1,0,1,2,3}}
Number of rings := 4
Number of detectors per ring := 96
Inner ring diameter (cm) := 22
Distance between rings (cm) := 0.8
"""
STIR_IMAGE = """!INTERFILE :=
!imaging modality := PT
name of data file := {name}.v
!version of keys := STIR6.0
patient orientation := head_in
patient rotation := supine
imagedata byte order := LITTLEENDIAN
!PET data type := Image
!number format := float
!number of bytes per pixel := 4
""" + "".join(
    f"matrix axis label [{n}] := {axis}\n!matrix size [{n}] := {size}\n"
    f"scaling factor (mm/pixel) [{n}] := 4\nfirst pixel offset (mm) [{n}] := {first}\n"
    for n, axis, size, first in ((1, "x", 33, -64), (2, "y", 33, -64), (3, "z", 7, 0))
)


@pytest.mark.parametrize("timing", [None, TIMING], ids=["plain", "timed"])
def test_each_term_enters_the_mean_as_its_convention_says(timing, cli):
    layout, random = (
        SinogramLayout(SCANNER, span=3, time_of_flight=timing),
        np.random.default_rng(0),
    )
    scan, image = PetScan(np.ones(layout.shape), layout, blur=False, seconds=2), SPOTS.image(GRID)
    lines = 2 * scan.projector(GRID).forward(image.data)
    gains, passed, randoms = random.uniform(0.2, 0.9, (3, *LAYOUT.shape))
    additive, times = random.random(layout.shape), (3 if timing else 1)
    gains[3, 4, 5] = 0
    with np.errstate(divide="ignore"):
        PetScan(np.nan_to_num(1 / gains, posinf=0), LAYOUT).save("ncf.hs")
    PetScan(additive, layout).save("additive.hs")
    wide = (lambda each: each[:, None]) if timing else np.asarray
    expected = wide(gains * passed) * (lines + additive) + wide(randoms) / times
    for factors in (
        {"multiplicative": gains * passed},
        {"multiplicative": [gains, passed]},
        {"normalisation_factors": "ncf.hs", "attenuation_factors": 1 / passed},
        {"normalisation_factors": Path("ncf.hs"), "attenuation_factors": passed},
    ):
        own = emitomo.with_corrections(
            scan, additive="additive.hs", background_counts=randoms, **factors
        )
        assert_close(own.expected_counts(image), expected, 1e-5)
    alone = emitomo.with_corrections(scan, attenuation_factors=1 / passed)
    assert_close(alone.expected_counts(image), wide(passed) * scan.expected_counts(image), 1e-5)


def test_factors_in_time_bins_are_a_mean_and_not_a_sum(cli):
    timed = SinogramLayout(SCANNER, span=3, time_of_flight=TIMING)
    PetScan(np.full(timed.shape, 0.5) * np.array([0.9, 1, 1.1])[:, None, None], timed).save("m.hs")
    scan, image = PetScan(np.ones(timed.shape), timed, blur=False), SPOTS.image(GRID)
    with pytest.warns(EmitomoWarning, match=r"differ by 6\.7% among the time bins"):
        kept = emitomo.with_corrections(scan, multiplicative="m.hs")
    summed = emitomo.with_corrections(scan.without_time_of_flight(), multiplicative="m.hs")
    for each in (kept, summed):
        assert_close(
            each.expected_counts(image), each.projector(GRID).forward(image.data) / 2, 1e-5
        )


def test_terms_that_would_count_twice_or_do_not_fit_are_named(cli):
    ones = np.ones(LAYOUT.shape)
    scan = PetScan(ones, LAYOUT, delayeds=ones, mu=SPOTS.attenuation(GRID))
    for terms, message in (
        ({"additive": ones}, "delayeds are not used"),
        ({"background_counts": ones}, "added to the delayeds' randoms"),
        ({"multiplicative": ones}, "applied too"),
    ):
        with pytest.warns(EmitomoWarning, match=message):
            emitomo.with_corrections(scan, **terms)
    scan.sinograms(SinogramLayout(SCANNER, span=3, mash=2)).save("mashed.hs")
    for own, terms, message in (
        (scan, {"attenuation_factors": ones}, "not both"),
        (scan, {"normalisation_factors": "mashed.hs"}, "not the lines of the scan"),
        (
            scan.replace(mu=None),
            {"attenuation_factors": ones * np.linspace(0.5, 2, 57)},
            "both above",
        ),
    ):
        with pytest.raises(InputError, match=message):
            emitomo.with_corrections(own, **terms)
    with pytest.raises(InputError, match="`normalisation_factors` if it divides"):
        emitomo.read_normalisation("mashed.hs")


def test_a_petric_folder_gives_its_solution_with_one_command(data, cli):
    stored, folder = dict(np.load(data / "rdp-petric/problem.npz")), Path("study")
    folder.mkdir()
    per_voxel = 4 * stored["multiplicative"]  # STIR's line integrals are in voxels
    for name, values in {
        "prompts": stored["prompts"],
        "mult_factors": per_voxel,
        "additive_term": stored["background"] / per_voxel,
    }.items():
        values.astype("<f4").tofile(folder / f"{name}.s")
        (folder / f"{name}.hs").write_text(STIR_SINOGRAM.format(name=name))
    for name, key in {"OSEM_image": "initial", "kappa": "kappa", "fov": "fov"}.items():
        stored[key].astype("<f4").tofile(folder / f"{name}.v")
        (folder / f"{name}.hv").write_text(STIR_IMAGE.format(name=name))
    (folder / "penalisation_factor.txt").write_text(f"{stored['beta']}\n")
    words = "recon study --algorithm map --iterations 20 --support study/fov.hv -o a.hv"
    assert cli(words)[::2] == (0, "")
    error = emitomo.read_image("a.hv").data.T - stored["solution"]
    level = stored["solution"][stored["background_mask"]].mean()
    assert np.sqrt(np.mean(error[stored["whole_object"]] ** 2)) < 0.01 * level
    assert cli("recon study -o b.nii")[::2] == (0, "")
    assert "kappa.hv" in emitomo.info(folder)["files"]
    assert "--mu does not apply to a PETRIC folder" in cli("recon study --mu a.hv -o b.nii")[2]
    (folder / "additive_term.hs").unlink()
    assert "has no additive_term.hs" in cli("recon study -o b.nii")[2]


def test_several_attenuation_maps_add_up():
    body, image = SPOTS.attenuation(GRID), SPOTS.image(GRID)
    couch = simulate.Cylinder(radius_mm=9, length_mm=60, centre_mm=(0, 58, 0), mu_per_cm=0.1)
    couch = simulate.Phantom([couch]).attenuation(GRID)
    scan = PetScan(np.ones(LAYOUT.shape), LAYOUT)
    bare, *each, both = (
        scan.replace(mu=mu).expected_counts(image) for mu in (None, body, couch, [body, couch])
    )
    assert_close(both * bare, each[0] * each[1], 0.02)
    assert (both < 0.9 * each[0]).any()


def components(scanner, period, seed=0):
    random = np.random.default_rng(seed)
    shapes = {
        "crystals": (scanner.rings, scanner.crystals_per_ring),
        "geometric": (2 * scanner.rings - 1, scanner.bins),
        "interference": (scanner.bins, period),
        "axial": (scanner.rings, scanner.rings),
    }
    return {name: random.uniform(0.5, 1.5, shape).astype("f4") for name, shape in shapes.items()}


def test_a_compressed_bin_adds_up_the_components_of_its_pairs(cli):
    scanner = replace(SCANNER, gap_every=8)
    own, layout = components(scanner, 8), SinogramLayout(scanner, span=3, mash=2, bins=41)
    Normalisation(scanner, **own).save("a.npz")
    gains = detector_gains(emitomo.read_normalisation("a.npz"), layout, np.arange(24))
    gains /= bin_gains(layout, summed=False)
    crystals, pairs = own["crystals"] * (np.arange(96) % 8 > 0), crystal_pairs(layout)
    for view, plane, place in np.random.default_rng(1).integers(layout.shape, size=(200, 3)):
        expected = 0
        for a, b in pairs[view, plane, place]:
            (ring_a, start), (ring_b, end) = divmod(a, 96), divmod(b, 96)
            unmashed, wide = (start - (place - 20) // 2) % 96, place + 8
            expected += (
                crystals[ring_a, start]
                * crystals[ring_b, end]
                * own["geometric"][ring_a + ring_b, wide]
                * own["interference"][wide, unmashed % 8]
                * own["axial"][ring_a, ring_b]
            )
        assert gains[view, plane, place] == pytest.approx(expected, rel=1e-4)


def test_events_and_their_sinograms_take_the_components_alike():
    scan = simulate.pet_events(SPOTS.scaled(100), SCANNER, seconds=10, window_ns=30_000)
    scan = scan.replace(normalisation=Normalisation(SCANNER, **components(SCANNER, 8)))
    listed, binned = (
        emitomo.mlem(s, grid=GRID, iterations=3).data for s in (scan, scan.sinograms())
    )
    assert_close(listed, binned, 0.005)


def test_the_mmrs_file_is_read_by_its_offsets_with_its_gaps_moved(cli):
    random = np.random.default_rng(0)
    shapes = {
        "geometric effects": (127, 344),
        "crystal interference": (344, 9),
        "crystal efficiencies": (64, 504),
        "axial effects": (837,),
    }
    arrays = [random.uniform(0.5, 1.5, shape).astype("<f4") for shape in shapes.values()]
    Path("norm.n").write_bytes(b"".join(map(bytes, arrays)) + bytes(3896))
    text = (
        "!INTERFILE:=\n!originating system:=2008\n!name of data file:=norm.n\n"
        "image data byte order:=LITTLEENDIAN\nnumber format:=float\nnumber of bytes per pixel:=4\n"
        "%number of normalization components:=4\n%axial compression:=11\n"
    )
    for n, (name, offset) in enumerate(zip(shapes, (0, 174752, 187136, 316160), strict=True), 1):
        sizes = ",".join(map(str, shapes[name][::-1]))
        text += f"%normalization component [{n}]:={name}\n%matrix size [{n}]:={{{sizes}}}\n"
        text += f"data offset in bytes [{n}]:={offset}\n"
    Path("norm.n.hdr").write_text(text)
    read, (geometric, interference, crystals, axial) = (
        emitomo.read_normalisation("norm.n.hdr"),
        arrays,
    )
    assert np.array_equal(read.geometric, geometric)
    assert np.array_equal(read.interference, interference)
    assert read.crystals[504 * 5 + 10] == crystals[5, 9]
    # Segment 0 has 127 planes, then come the 115 of differences -16 to -6, and then 6 to 16.
    found = read.axial[[31, 6, 0, 63], [32, 0, 7, 0]]
    assert found == pytest.approx([*1 / axial[[63, 127, 127 + 115 + 1]], 0])
    assert emitomo.info("norm.n.hdr")["format"] == "Siemens normalisation"
    Path("norm.n.hdr").write_text(text.replace("2008", "1104"))
    with pytest.raises(emitomo.FileError, match="only the mMR's is read"):
        emitomo.read_normalisation("norm.n.hdr")
