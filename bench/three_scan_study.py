"""A measured study of water, oxygen and carbon monoxide, beside its laboratory's own means.

It takes the folder npg/src/betadcv/test_makedta of github.com/jjleewustledu/tom_videen.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import emitomo
from emitomo._demo.oxygen_errors import PAPERS_TABLE_2
from emitomo._oxygen.motion import moved
from emitomo._registration.linear import Head

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import oxygen_scenes as scenes

THEIRS = {"cbf": 32.38, "cbv": 0.0439, "oef": 0.54, "cmro2": 3.39}
THEIR_VOXELS, PLANES = 97908, 24
# The laboratory's constants. Its factor of 653.016 is for values times a frame's milliseconds.
STUDY = """\
version = 1
axes = "HFS"
image_calibration = 653016
partition = 0.9048  # 0.95 mL/mL
regions = "region.nii"

[water]
image = "{subject}ho1_5b5.img"
blood = "{subject}ho1.dcv"
start_s = 14
delay_s = 15

[oxygen]
image = "{subject}oo1_5b5.img"
blood = "{subject}oo1.dcv"
start_s = 14
delay_s = 15

[carbon_monoxide]
image = "{subject}oc1_5b5.img"
blood = "{subject}oc1.dcv"
start_s = 15
"""


def region(folder):
    """As the file Comparison says: half of the transmission's peak, less two pixels.

    Of the ways to read that, this one comes nearest to their number of voxels.
    """
    mu = emitomo.read_image(folder / "p2415tr1.img", axes="HFS")
    sides = ndimage.generate_binary_structure(2, 1)[..., None]
    head = ndimage.binary_fill_holes(mu.data > 0.5 * mu.data.max(), sides)
    head = ndimage.binary_erosion(head, np.ones((3, 3, 1)), 2)
    head[..., PLANES:] = False
    return emitomo.Image(head, mu.grid)


def compare(title, values):
    print(f"{title:58}", *(f"{k} {v:.3g} ({v / THEIRS[k] - 1:+.1%})" for k, v in values.items()))


def held_from_0_to_1(maps, inside):
    """Unbounded, the voxels at the pole swamp the mean of the laboratory's own formula."""
    flow, share = (maps[name].data[inside] for name in ("cbf", "oef"))
    share = np.where(flow > 0, share.clip(0, 1), 0)
    cmro2 = share * flow * maps.record["oxygen_content"]
    return {"oef": np.nanmean(share), "cmro2": np.nanmean(cmro2)}


def with_their_density(study):
    """Their procOxygen.c has the oxygen's image and the CBV for each g, but tables for each mL."""
    scans = {name: getattr(study, name) for name in ("oxygen", "carbon_monoxide")}
    lower = {
        n: replace(s, calibration_factor=s.calibration_factor / 1.05) for n, s in scans.items()
    }
    return replace(study, **lower)


def realignment(study):
    """The scans are taken to be in line already, and are moved by a known amount."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", (3, -2, 4), degrees=True).as_matrix()
    matrix[:3, 3], scans = (5, -3, 4), {}
    for name in ("oxygen", "carbon_monoxide"):
        scan, back = getattr(study, name), emitomo.Transform(np.linalg.inv(matrix))
        scans[name] = replace(scan, image=moved(scan.image, back, scan.image.grid))
    known = emitomo.Transform(matrix).motion(Head(study.water.image.frame(0)).centre_mm)
    for row in replace(study, realign=True, **scans).maps().record["motion"]:
        print(
            f"Realigned {row['image']}, error:", {k: round(row[k] - v, 1) for k, v in known.items()}
        )


def dual_tracer_errors(study):
    """The two curves end before the second tracer is given, so their tails are carried on."""
    oxygen, curves = study.oxygen.blood, {}
    for name, scan in (("water", study.water), ("oxygen", study.oxygen)):
        seconds, values = scan.blood.seconds, scan.blood.water + scan.blood.oxygen
        late = seconds > 75  # where both boluses have passed
        rate, level = np.polyfit(seconds[late], np.log(values[late]), 1)
        tail = np.exp(level + rate * scenes.T)
        curves[name] = np.where(seconds[-1] >= scenes.T, np.interp(scenes.T, seconds, values), tail)
        print(f"The {name}'s tail falls with a time constant of {-1 / rate:.0f} s")
    k = oxygen.record["k_per_min"]
    print(f"Errors in %, normal and then ischaemic; k is {k:.3f} /min, from the plasma")
    for (order, method), papers in PAPERS_TABLE_2.items():
        truth = scenes.combined(order, *curves.values(), k=k)
        image = scenes.scan(truth, flows := np.array([50, 20]), shares := np.array([0.4, 0.7]))
        for title, stated in (("that k", k), ("the default k", None)):
            options = {"second_at_s": 180, "inhalation_s": 0, "method": method, "k_per_min": stated}
            inputs = emitomo.separate_input(scenes.blood(truth), order=order, **options)
            maps = emitomo.oxygen_maps(image, inputs, cbv=0.04, delay_s=0, density=1)
            flow, share = (maps[name].data.ravel() for name in ("cbf", "oef"))
            errors = 100 * np.column_stack([flow / flows, flow * share / (flows * shares)]) - 100
            cells = zip(("CBF", "CMRO2") * 2, errors.ravel(), papers, strict=True)
            listed = [
                f"{n} {e:+.1f}" + (f" ({p[0]:+.1f} +/- {p[1]})" if p else "") for n, e, p in cells
            ]
            print(f"{order}, {method:6}, {title:13}:", *listed, sep="  ")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path, help="a folder for the study's file and the maps")
    options = parser.parse_args()
    warnings.simplefilter("ignore", emitomo.EmitomoWarning)  # the report has them
    (labels := region(options.folder)).save(options.output / "region.nii")
    print(f"{np.count_nonzero(labels.data)} voxels, where the laboratory has {THEIR_VOXELS}")
    (path := options.output / "study.toml").write_text(STUDY)
    study = emitomo.read_oxygen_study(path, subject=f"{options.folder.resolve()}/p2415")
    (maps := study.maps()).save(options.output)
    for key in ("mean", "from_curve"):
        compare(f"The table's {key}", {r["image"]: r[key] for r in maps.region_table(labels)})
    compare("Each voxel's OEF held from 0 to 1", held_from_0_to_1(maps, labels.data > 0))
    theirs = held_from_0_to_1(with_their_density(study).maps(), labels.data > 0)
    compare("The same, with the density as the laboratory applies it", theirs)
    realignment(study)
    dual_tracer_errors(study)


if __name__ == "__main__":
    main()
