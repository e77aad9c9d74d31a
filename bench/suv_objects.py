"""Score SUV by body weight on the reference objects of oncoray/suv_computation (CC BY 4.0)."""

import argparse
import csv
import warnings
from pathlib import Path

import numpy as np

import emitomo


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the repository's folder DRO")
    folder, passed = parser.parse_args().folder, []
    print("| Object | Least | Median | Most | As expected |\n" + "|---" * 5 + "|")
    with (folder / "DRO_list.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            with warnings.catch_warnings(action="ignore"):
                image = emitomo.suv_image(emitomo.read_image(folder / row["ID"] / "PT"))
            mask = emitomo.read_image(folder / row["ID"] / "mask" / "DRO_mask.nii.gz")
            found = np.percentile(image.data[mask.resampled(image.grid).data > 0.5], [0, 50, 100])
            expected = [float(row[f"SUV{name}_expected"]) for name in ("min", "med", "max")]
            passed.append(np.abs(found - expected).max() < 0.005)  # they have two decimals
            print(f"| {row['ID']} | {' | '.join(f'{each:.3f}' for each in found)} | {passed[-1]} |")
    print(f"{sum(passed)} of {len(passed)}")


if __name__ == "__main__":
    main()
