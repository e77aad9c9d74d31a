"""SnPM's own test designs, from a clone of github.com/SnPM-toolbox/SnPM_test_data."""

import argparse
import warnings
from pathlib import Path, PureWindowsPath

import nibabel
import numpy as np
from scipy.io import loadmat

import emitomo

TOLERANCE = 1e-4  # of a statistic above 1, as a share of it: images have seven figures
SHOWN_ONLY = ("absolute", "p-uncorrected")


def blocks_of(relabellings):
    """Scans whose labels SnPM exchanges: the shortest runs in which their sum never changes."""
    ends = np.ptp(np.cumsum(relabellings, axis=1), axis=0) < 1e-9
    return np.cumsum(ends) - ends


def stated(cfg):
    """The design's columns and its contrast."""
    count, plugin = len(cfg["P"]), cfg["sDesFile"].removeprefix("snpm_pi_")
    each, effects = np.arange(count), np.reshape(cfg["H"], (count, -1))
    levels = np.array(list("abcd"))[effects.argmax(axis=1)] if effects.size else None
    if plugin in ("Corr", "Corr1S"):
        columns = {"scores": {"score": cfg["C"]}}
        own = {"subject": each} if plugin == "Corr" else {"block": blocks_of(cfg["PiCond"])}
        return columns | own, "score"
    if plugin == "OneSampT":
        return {"subject": each}, "mean"
    if plugin == "ANOVAbtwnS":
        contrast = "group" if cfg["df1"] < effects.shape[1] else "a, b, c"
        return {"subject": each, "group": levels}, contrast
    if plugin == "ANOVAwithinS":
        return {"subject": each // effects.shape[1], "condition": levels}, "a, b"
    first = "a - b" if cfg["CONT"][0] > 0 else "b - a"
    if plugin == "TwoSampT":
        return {"subject": each, "group": levels}, first
    if plugin == "TwoSampTss":
        both_halves = np.vstack([cfg["PiCond"], -cfg["PiCond"]])
        return {"condition": levels, "block": blocks_of(both_halves)}, first
    if plugin == "PairT":
        return {"subject": each // 2, "condition": levels}, first
    cell = effects.argmax(axis=1)
    columns = {"subject": each // 2, "condition": np.array(["a", "b"])[cell % 2]}
    return columns | {"group": np.array(["x", "y"])[cell // 2]}, f"({first}) * (x - y)"


def run(cfg, data):
    def read(name):
        return emitomo.read_image(data / PureWindowsPath(name.strip()).name.removesuffix(",1"))

    images, (columns, contrast) = [read(name) for name in cfg["P"]], stated(cfg)
    covariates = np.reshape(cfg["G"], (len(images), -1)).T
    covariates = covariates[:-1] if cfg["iGloNorm"] == 3 else covariates
    scores = {f"c{n}": each for n, each in enumerate(covariates)}
    design = emitomo.Design(images, **columns | {"scores": scores | columns.get("scores", {})})
    options = {"realign": False, "smooth_mm": 0, "alpha": 0.1, "covariates": list(scores)}
    options |= {"variance_smoothing_mm": cfg["vFWHM"], "variance_kernel": "spm"}
    options["mask"] = read(cfg["MASK"]) if len(cfg["MASK"]) else None
    options["global_normalisation"] = ("none", "proportional", "ancova")[cfg["iGloNorm"] - 1]
    options |= {"global_values": "spm", "grand_mean": cfg["GM"] or None}
    if np.size(cfg["rg"]) and not (cfg["rg"] % 1).any():  # typed in
        options["global_values"] = cfg["rg"]
    if np.isfinite(cfg["THRESH"]):
        options["relative_threshold" if np.ptp(cfg["TH"]) else "threshold"] = cfg["THRESH"]
    elif options["mask"] is None:
        options["mask"] = emitomo.Image(np.ones(images[0].grid.shape), images[0].grid)
    if cfg["pU_ST_Ut"] > 0:
        options["cluster_p" if cfg["pU_ST_Ut"] < 1 else "cluster_threshold"] = cfg["pU_ST_Ut"]
    return emitomo.activation(design, contrast, **options)


def volume(path):
    return nibabel.load(path).get_fdata()


def differences(folder, data):
    """The largest difference of each kind. p-values count where SnPM used every relabelling."""
    cfg = loadmat(folder / "SnPMcfg.mat", squeeze_me=True)
    maps = run(cfg, data)
    theirs = volume(folder / ("snpmT+.img" if cfg["df1"] == 1 else "snpmF.img"))
    inside = np.isfinite(theirs)
    found = {"mask": np.mean(inside != maps["mask"].data)}
    errors = np.abs(maps["statistic"].data - theirs)[inside]
    found["statistic"] = np.max(errors / np.maximum(np.abs(theirs[inside]), 1))
    found["absolute"] = errors.max()
    if "approx" not in folder.name and "slice" not in folder.name:
        for name, file in (("p-fwe", "lP_FWE+.img"), ("p-uncorrected", "lP+.img")):
            found[name] = np.abs(maps[name].data - 10 ** -volume(folder / file))[inside].max()
        if "p-cluster" in maps.images:
            found["p-cluster"] = cluster_difference(folder, maps)
    return found


def cluster_difference(folder, maps):
    """SnPM keeps each relabelling's largest cluster, and the opposite side's."""
    from scipy import ndimage

    largest = loadmat(folder / "STCS.mat", simplify_cells=True)["STCS"]["MxK"][:, 0]
    above = maps["statistic"].data > maps.record["cluster_threshold"]
    numbers = ndimage.label(above, ndimage.generate_binary_structure(3, 2))[0][above]
    expected = (largest[:, None] >= np.bincount(numbers)[numbers]).mean(axis=0)
    return np.abs(maps["p-cluster"].data[above] - expected).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    root, matches, closest = parser.parse_args().folder, 0, 0
    warnings.simplefilter("ignore", emitomo.EmitomoWarning)
    folders = sorted(each.parent for each in root.glob("results/GT_SnPM8_2017b/*/SnPMcfg.mat"))
    for folder in folders:
        try:
            found = differences(folder, root / "data")
        except emitomo.InputError as error:
            print(f"refused  {folder.name:36}{error}")
            continue
        matches += (same := all(v <= TOLERANCE for k, v in found.items() if k not in SHOWN_ONLY))
        closest += same and found["absolute"] <= TOLERANCE
        listed = "  ".join(f"{name} {value:.1e}" for name, value in found.items())
        print(f"{'matches' if same else 'differs':9}{folder.name:36}{listed}")
    print(f"{matches} of {len(folders)} designs match (target 55)")
    print(f"{closest} of them have no statistic that differs by more than {TOLERANCE} outright")


if __name__ == "__main__":
    main()
