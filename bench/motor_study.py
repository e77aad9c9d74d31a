"""A measured motor study, from the folder PET_motor of github.com/shahryar-ebrahimi/PETscan.

Twelve Analyze scans of one person, stored neurologically. In the odd ones the left hand moved.
"""

import argparse
from pathlib import Path

import numpy as np

import emitomo
from emitomo._cli.main import main as command

EXPECTED_MM = (40, -28, 48)
# The scans are realigned and smoothed already, and ten degrees of freedom call for a pseudo-t.
SETTINGS = {
    "defaults": "",
    "as-in-snpm": "--no-realign --smooth 0 --variance-smoothing 10 --variance-kernel spm "
    "--relative-threshold 0.8 --global-values spm",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path, help="a folder for the design and the report")
    options = parser.parse_args()
    rows = [
        {"image": scan, "subject": 1, "condition": ("move", "rest")[n % 2], "block": n // 4}
        for n, scan in enumerate(map(str, sorted(options.folder.resolve().glob("*.hdr"))))
    ]
    emitomo.write_table(rows, design := options.output / "design.tsv")
    for name, more in SETTINGS.items():
        words = f"--contrast move-rest --axes neurological --quiet {more}".split()
        if command(["activation", str(design), *words, "-o", str(options.output / name)]):
            raise SystemExit(1)
        *place, _, p = np.loadtxt(options.output / name / "peaks.tsv", skiprows=1, ndmin=2)[0, :5]
        apart = np.linalg.norm(np.subtract(place, EXPECTED_MM))
        print(f"{name}: {apart:.1f} mm from {EXPECTED_MM}, p = {216 * p:.0f}/216 (target 1/216)")


if __name__ == "__main__":
    main()
