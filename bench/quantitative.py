"""SPECT with blur and attenuation: a pinhole, and parallel holes beside PyTomography."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import emitomo
import harness
from emitomo import simulate

TARGETS = {"Pinhole, 5 x 7": 28, "Parallel holes, 4 x 8": 15}


def pinhole_arguments(folder: Path) -> list[object]:
    return [
        *(folder / "input.hs", "--like", folder / "attmap.hv", "--mu", folder / "attmap.hv"),
        *("--detector", folder / "detector.txt", "--collimator", folder / "collimator.txt"),
        *("--iterations", 5, "--subsets", 7, "--support-radius", 15),
    ]


def main(scratch: Path) -> None:
    options = harness.parse_options(__doc__)
    # The parallel-hole data come with no map, so this is water, a little wider than the phantom.
    water = simulate.Cylinder(radius_mm=110, length_mm=300, mu_per_cm=0.15)
    mu, theirs, ours = (scratch / f"{name}.npy" for name in ("mu", "theirs", "ours"))
    simulate.Phantom([water]).attenuation(emitomo.Grid.centred((128, 128, 64), 3.32)).save(mu)
    parallel = [options.data / "parallel-hole" / "input.hs", "--iterations", 4, "--mu", mu]
    parallel += ["--blur-slope", 0.0163, "--blur-intercept", 1.466]
    arguments = pinhole_arguments(options.data / "spark-pinhole"), parallel

    slow = {"Yardstick": partial(harness.script, sys.executable, options.yardstick)}
    quick = {n: partial(harness.recon, each) for n, each in zip(TARGETS, arguments, strict=True)}
    results = harness.interleaved(slow, quick, options.rounds)
    if harness.has_module(options.peer_python, "pytomography"):
        peer = Path(__file__).with_name("pytomography_osem.py"), options.data, mu, theirs
        results["PyTomography, parallel holes"] = [harness.script(options.peer_python, *peer)]
    harness.print_table(results)
    for name, target in TARGETS.items():
        print(f"{name}: {harness.share(results, name)} (target Y/{target})")

    if not theirs.exists():
        print("PyTomography is left out; pip install '.[bench]' adds it")
        return
    harness.run([*harness.EMITOMO, "recon", *parallel, "-o", ours])
    image = emitomo.read_image(ours)
    # Its values are counts a voxel, and ours are counts a mL.
    other = emitomo.Image(np.load(theirs) / image.grid.voxel_ml, image.grid)
    agreement = emitomo.compare(image, other)
    print(
        f"against PyTomography: correlation {agreement.correlation:.4f}, RMS difference "
        f"{agreement.rms_error_percent:.1f}%, total {image.data.sum() / other.data.sum():.3f}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
