"""Fit the blur to a measured line source at three distances, and predict its width at two others.

The folder holds the files tomo_res-tomo-*.dcm of AmirDareini/Animal-SPECT-: a line near the axis,
scanned by two heads at radii of 30 to 90 mm.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np

import emitomo

PIXEL_MM = 1.4  # the headers give 0.35, from before the pixels were joined by four
MENDS = {
    "start_deg": (-278.25, -98.25),
    "pixel_mm": PIXEL_MM,
    "isotope": "Tc-99m",
    "view_seconds": 30,
    "axis_offset_mm": 0,
}


def fwhm_mm(profile: np.ndarray, pixel_mm: float = PIXEL_MM) -> float:
    """As NEMA has it: a parabola gives the peak, and straight lines the places of its half."""
    top = int(profile.argmax())
    before, middle, after = profile[top - 1 : top + 2]
    half = (middle + (after - before) ** 2 / (8 * (2 * middle - before - after))) / 2
    width = 0.0
    for side in (profile[top:], profile[top::-1]):
        below = int((side < half).argmax())
        width += below - (half - side[below]) / (side[below - 1] - side[below])
    return width * pixel_mm


def width_in_views(counts: np.ndarray) -> float:
    """The mean over the views, and over bands of four rows in the middle of the line."""
    bands = counts[:, 20:44].reshape(-1, 4, counts.shape[2]).sum(axis=1, dtype=float)
    return float(np.mean([fwhm_mm(band) for band in bands]))


def predicted_width(scan: emitomo.SpectScan, holes: emitomo.ParallelHoleCollimator) -> float:
    """Of a thin line, 0.7 mm off the axis as the real one is, through the projector."""
    grid = emitomo.Grid.centred((9, 9, 200), 0.35, axes=scan.geometry.axes)
    line = np.zeros(grid.shape)
    line[6, 4] = 1
    projector = emitomo.SpectProjector(scan.geometry.replace(collimator=holes), grid)
    return width_in_views(projector.forward(line))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("tomo_res-tomo-*.dcm"))
    if len(paths) != 5:
        parser.error("the folder must hold five files tomo_res-tomo-*.dcm")
    warnings.simplefilter("error", emitomo.EmitomoWarning)  # so nothing is left to mend
    scans = [emitomo.read_spect(path, collimator="none", **MENDS) for path in paths]
    radii = [round(float(np.hypot(*each.geometry.orbits[0].positions_mm[0, :2]))) for each in scans]
    measured = np.array([width_in_views(scan.counts) for scan in scans])
    print(f"radii, mm: {radii}\nmeasured FWHM, mm: {measured.round(2).tolist()}")
    for fitted in itertools.combinations(range(5), 3):
        pictures, distances = [scans[n].counts[::4] for n in fitted], [radii[n] for n in fitted]
        fit = emitomo.fit_psf(pictures, distances, pixel_mm=PIXEL_MM)
        errors = ", ".join(
            f"{predicted_width(scans[n], fit.collimator) / measured[n] - 1:+.1%} at {radii[n]}"
            for n in range(5)
            if n not in fitted
        )
        tails = len(fit.collimator.blur_tails)
        print(f"fitted at {distances}: {errors}; misfit {max(fit.misfit):.1%}, {tails} tail(s)")


if __name__ == "__main__":
    main()
