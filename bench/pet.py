"""PET: OSEM of sinograms, both projectors, and how histogramming grows with the events."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import harness

TARGETS = {
    "ECAT 953, span 3, OSEM 3 x 8": 10,
    "ECAT 953, span 1, forward + back": 50,
    "2 million events, forward + back": 18,
}
COUNTS = (3_000_000, 30_000_000)


def main(scratch: Path) -> None:
    options = harness.parse_options(__doc__)
    job = partial(harness.script, sys.executable, Path(__file__).with_name("pet_jobs.py"))
    folder = options.data / "ecat953"
    osem = [folder / "sinogram.hs", "--like", folder / "truth.hv", "--iterations", 3]
    jobs = partial(harness.recon, osem), partial(job, "sinograms"), partial(job, "events")
    slow = {"Yardstick": partial(harness.script, sys.executable, options.yardstick)}
    for count in COUNTS:
        job("write", path := scratch / f"{count}.npy", count)
        slow[f"Histogram, {count // 10**6} million events"] = partial(job, "histogram", path)
    results = harness.interleaved(slow, dict(zip(TARGETS, jobs, strict=True)), options.rounds)
    harness.print_table(results)
    for name, target in TARGETS.items():
        print(f"{name}: {harness.share(results, name)} (target Y/{target})")
    few, many = list(slow)[1:]
    print(f"ten times the events take {harness.gain(results, many, few):.1f} times as long")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
