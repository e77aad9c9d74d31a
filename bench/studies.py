"""Oxygen-15 fits and maps beside the yardstick, and permutation tests beside nilearn."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import harness

TARGETS = {
    "Model-based separation": ("separation", 25),
    "Look-up maps, 128 x 128 x 47": ("lookup", 12),
    "Basis-function maps, 128 x 128 x 47": ("basis", 3),
}
OURS, THEIRS = "1,000 relabellings of 144 scans", "The same by nilearn"

VOXELS = "The same on smoothed scans"
SPATIAL = {"With cluster mass": "mass", "With TFCE": "tfce"}


def main(scratch: Path) -> None:
    options = harness.parse_options(__doc__)
    script = Path(__file__).with_name("study_jobs.py")
    job = partial(harness.script, sys.executable, script)
    job("write", scratch)
    slow = {"Yardstick": partial(harness.script, sys.executable, options.yardstick)}
    slow |= {name: partial(job, each, scratch) for name, (each, _) in TARGETS.items()}
    slow[OURS] = partial(job, "relabellings")
    slow |= {name: partial(job, each) for name, each in ({VOXELS: "voxels"} | SPATIAL).items()}
    if harness.has_module(sys.executable, "nilearn"):
        slow[THEIRS] = partial(job, "nilearn")
    results = harness.interleaved(slow, {}, options.rounds)
    harness.print_table(results)
    for name, (_, target) in TARGETS.items():
        print(f"{name}: {harness.share(results, name)} (target Y/{target})")
    for name in SPATIAL:
        print(f"{name}: {harness.gain(results, name, VOXELS):.1f} times as long (target 3)")
    if THEIRS in results:
        print(f"{harness.gain(results, THEIRS, OURS):.1f} times as fast as nilearn (target 2)")
    else:
        print("nilearn is left out; pip install '.[bench]' adds it")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
