"""One job of a study, by its name. It prints the seconds that it took, without the imports."""

import sys
import time
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np

import emitomo
from emitomo._demo import oxygen

HEAD = emitomo.Grid.centred((128, 128, 47), (1.7, 1.7, 3.1), axes="RAS", centre_mm=(0, -16, 8))
V5 = emitomo.Grid.centred((65, 87, 26), (2, 2, 4))
SUBJECT, TASK = np.arange(144) // 12, np.arange(144) % 2


def write(folder: str):
    """The scan of the oxygen demo, without its error studies."""
    return partial(oxygen._study, Path(folder))


def separation(folder: str):
    blood = emitomo.read_blood(f"{folder}/sub-01_blood.tsv").corrected(dispersion_s=4)
    return partial(emitomo.separate_input, blood, order="water-oxygen", second_at_s=180)


def maps(folder: str, **options):
    """The demo's brain on a scanner's grid. Every voxel is fitted, also outside the head."""
    small = emitomo.read_dynamic(f"{folder}/sub-01_pet.nii.gz")
    data, random = np.empty((*HEAD.shape, len(small)), np.float32, "F"), np.random.default_rng(0)
    for n in range(len(small)):
        frame = small.frame(n).resampled(HEAD).data
        data[..., n] = frame + frame.mean() * random.gamma(4, 0.05, HEAD.shape)
    frames = emitomo.DynamicImage(**vars(small) | {"data": data, "grid": HEAD})
    options |= {"mask": emitomo.Image(np.ones(HEAD.shape), HEAD), "oxygen_content": 0.19}
    return partial(emitomo.oxygen_maps, frames, separation(folder)(), **options)


def scans():
    return 50 + np.random.default_rng(0).standard_normal((144, *V5.shape), np.float32)


def relabellings(**more):
    images = [emitomo.Image(each, V5) for each in scans()]
    images = [each.smoothed((10, 10, 12)) for each in images] if more else images
    design = emitomo.Design(images, subject=SUBJECT, condition=np.array(["rest", "task"])[TASK])
    options = {"realign": False, "smooth_mm": 0, "global_normalisation": "none", **more}
    return partial(
        emitomo.activation, design, "task - rest", mask=images[0], permutations=1000, **options
    )


def nilearn():
    """Its BLAS has both cores, which is quicker than two of its jobs."""
    from nilearn.mass_univariate import permuted_ols

    subjects = np.equal.outer(SUBJECT, np.arange(1, 12)).astype(float)
    arrays = TASK[:, None].astype(float), scans().reshape(144, -1), subjects
    return partial(permuted_ols, *arrays, n_perm=1000, two_sided_test=False, random_state=0)


if __name__ == "__main__":
    for module in ("ndimage", "optimize", "signal", "stats"):
        import_module(f"scipy.{module}")
    jobs = {"lookup": partial(maps, cbv=0.04), "basis": partial(maps, algorithm="basis")}
    jobs["voxels"] = partial(relabellings, tfce=False)
    jobs["mass"] = partial(relabellings, cluster_p=0.01, cluster_statistic="mass")
    jobs["tfce"] = partial(relabellings, tfce=True)
    job = (globals() | jobs)[sys.argv[1]](*sys.argv[2:])
    began = time.perf_counter()
    job()
    print(time.perf_counter() - began)
