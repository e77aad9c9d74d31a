"""SPECT/CT studies of a long cylinder of water, from the formula of its projections."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from pydicom import uid

from dicom_files import item, picture, save

RADIUS_MM, AXIS_LP_MM = 70, np.array([16.0, -8.0])
ROWS, COLUMNS, PIXEL_MM, VIEW_SECONDS = 12, 28, 8.0, 20
START, FRAME = datetime(2024, 5, 6, 9, 0), "2.25.7"
# The window, water's attenuation per mm from NIST, cps/MBq, and the scatter over the primaries.
PEAKS = {
    140: ((126, 154), 0.01537, 80.0, 0.0),
    208: ((187.2, 228.8), 0.01353, 9.5, 0.3),
    113: ((101.7, 124.3), 0.01644, 6.1, 0.8),
}
SIDES = {208: ((166.4, 187.2), (228.8, 249.6)), 113: ((90.4, 101.7), (124.3, 135.6)), 140: ()}
HALF_LIVES_H = {"^99m^Technetium": 6.007, "^177^Lutetium": 159.5}


def bq_per_ml(z_mm):
    """At START. It has no symmetry along the patient."""
    return 2e5 * (1 + 0.3 * np.sin(z_mm / 45) + z_mm / 800)


def _views(kev, z_mm, degrees, decay):
    """The primary counts, from a camera at the back for 0 degrees and at the left for 90."""
    _, mu, calibration, _ = PEAKS[kev]
    rights = np.column_stack([-np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    fine = (np.arange(4 * COLUMNS) + 0.5) * PIXEL_MM / 4 - COLUMNS * PIXEL_MM / 2
    chords = 2 * np.sqrt(np.maximum(RADIUS_MM**2 - (fine - rights @ AXIS_LP_MM[:, None]) ** 2, 0))
    seen_mm = (-np.expm1(-mu * chords) / mu).reshape(len(degrees), 1, COLUMNS, 4).mean(axis=3)
    rows = z_mm + ((ROWS - 1) / 2 - np.arange(ROWS)[:, None]) * PIXEL_MM
    mbq = bq_per_ml(rows) * seen_mm * PIXEL_MM**2 / 1e9
    return mbq * calibration * VIEW_SECONDS * decay[:, None, None]


def bed(z_mm=0, *, minutes=0, peaks=(208,), views=16, start=0, radius=150, rng=None, **changes):
    """Two heads. Several places are the rotations of one file, told apart by TableTraverse."""
    places, sense, only = np.ravel(z_mm), changes.pop("sense", 1), changes.pop("only", None)
    name = "^99m^Technetium" if 140 in peaks else "^177^Lutetium"
    windows, frames = [], []
    for kev in peaks:
        primary = []
        for head in (0, 180):
            for number, place in enumerate(places):
                seconds = 60 * minutes + (number * views + np.arange(views) + 0.5) * VIEW_SECONDS
                decay = 0.5 ** (seconds / 3600 / HALF_LIVES_H[name])
                primary += list(
                    _views(kev, place, start + head + np.arange(views) * 180 / views, decay)
                )
        window, *_, share = PEAKS[kev]
        primary = np.array(primary)
        scatter = share * sum(np.roll(primary, n, axis=2) for n in range(-2, 3)) / 5
        windows += [window, *SIDES[kev]]
        frames.append(primary + scatter)
        for side, density in zip(SIDES[kev], (1.5, 0.5), strict=False):
            frames.append(scatter * density * np.ptp(side) / np.ptp(window))
    if only is not None:
        windows, frames = [windows[n] for n in only], [frames[n] for n in only]
    frames = np.concatenate(frames)
    indices = np.indices((len(windows), 2, len(places), views)).reshape(4, -1) + 1
    names = ("EnergyWindow", "Detector", "Rotation", "AngularView")
    started = START + timedelta(minutes=minutes)
    attributes = {
        "Modality": "NM",
        "ImageType": ["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        "FrameOfReferenceUID": FRAME,
        "AcquisitionDate": f"{started:%Y%m%d}",
        "AcquisitionTime": f"{started:%H%M%S}",
        "PixelSpacing": [PIXEL_MM] * 2,
        **{f"{name}Vector": each.tolist() for name, each in zip(names, indices, strict=True)},
        "EnergyWindowInformationSequence": [_window(*each) for each in windows],
        "RadiopharmaceuticalInformationSequence": [
            item(RadionuclideCodeSequence=[item(CodeMeaning=name)])
        ],
        "DetectorInformationSequence": [_head(start + a, places[0], radius) for a in (0, 180)],
        "RotationInformationSequence": [
            item(
                StartAngle=start,
                AngularStep=180 / views,
                RotationDirection="CC",
                ActualFrameDuration=1000 * VIEW_SECONDS,
                TableTraverse=float(500 - sense * place) if len(places) > 1 else None,
            )
            for place in places
        ],
    }
    return picture(rng.poisson(frames) if rng else frames, **attributes | changes)


def _window(lower, upper):
    levels = item(EnergyWindowLowerLimit=lower, EnergyWindowUpperLimit=upper)
    return item(EnergyWindowRangeSequence=[levels])


def _head(degrees, z_mm, radius):
    right = np.array([-np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    corner = (
        np.array([0, 0, z_mm + (ROWS - 1) / 2 * PIXEL_MM]) - (COLUMNS - 1) / 2 * PIXEL_MM * right
    )
    return item(
        StartAngle=degrees,
        CollimatorType="PARA",
        RadialPosition=radius,
        ImagePositionPatient=corner.round(4).tolist(),
        ImageOrientationPatient=[*right.round(6).tolist(), 0, 0, -1],
    )


def write(dataset, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return save(dataset, Path(path))


def ct_slices(low=-180, high=180, *, side=44, pixel_mm=4.0, **changes):
    """A series of thick slices, from one height to another."""
    fine = (np.arange(4 * side) + 0.5 - 2 * side) * pixel_mm / 4
    inside = np.hypot(fine - AXIS_LP_MM[0], fine[:, None] - AXIS_LP_MM[1]) < RADIUS_MM
    water = 1000 * inside.reshape(side, 4, side, 4).mean(axis=(1, 3))
    attributes = {
        "SOPClassUID": uid.CTImageStorage,
        "Modality": "CT",
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "SeriesInstanceUID": uid.generate_uid(),
        "FrameOfReferenceUID": FRAME,
        "PixelSpacing": [pixel_mm] * 2,
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "RescaleIntercept": -1000,
        "RescaleSlope": 1,
    }
    corner = -(side - 1) / 2 * pixel_mm
    return [
        picture(water, ImagePositionPatient=[corner, corner, z], **attributes | changes)
        for z in range(low + 15, high, 30)
    ]


def write_ct(folder, *ends, name="IM", **changes):
    slices = ct_slices(*ends, **changes)
    return [write(each, Path(folder, f"{name}{n}")) for n, each in enumerate(slices)]


def profile(image):
    """The mean in the middle of the cylinder over its true value, and the height of each slice."""
    x, y, z = image.grid.coordinates("LPS")
    middle = (np.hypot(x - AXIS_LP_MM[0], y - AXIS_LP_MM[1]) < 45)[..., 0]
    return image.data[middle].mean(axis=0) / bq_per_ml(z.ravel()), z.ravel()
