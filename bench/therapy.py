"""A Lu-177 study of two beds and two photopeaks, beside PyTomography on one bed and one peak."""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import emitomo
import harness
from emitomo._demo import therapy_export, therapy_scan

TARGET_Y, TARGET_MB = 0.6, 1500
PROTOCOL = therapy_scan.Protocol(
    pixels=(128, 128),
    pixel_mm=4.8,
    views=120,
    beds_mm=(-190, 190),
    ct_grid=emitomo.Grid.centred((256, 256, 200), (1.95, 1.95, 5), axes="LPI"),
)
CALIBRATIONS = [calibration for _, calibration, _ in therapy_scan.PHOTOPEAKS]
# Both programs get this line for the blur's sigma, which is near that of the simulated holes.
SLOPE, INTERCEPT_MM = 0.0307, 1.25
METHOD = ["--iterations", 4, "--subsets", 8, "--quiet"]
WHOLE, ONE = "Two beds and two peaks, the whole command", "One bed and one peak"


def whole_command(arguments: list[object]) -> harness.Result:
    """With Python's start, the search of the folder, the CT, the scatter and the output."""
    started = time.perf_counter()
    _, megabytes = harness.run([*harness.EMITOMO, "recon", *arguments])
    return harness.Result(time.perf_counter() - started, megabytes)


def main(scratch: Path) -> None:
    options = harness.parse_options(__doc__)
    study, joint, ours = scratch / "study", scratch / "joint.dcm", scratch / "ours.nii"
    ct = therapy_export.write_study(study, PROTOCOL, threads=None)
    whole = [study, "--calibration", *CALIBRATIONS, *METHOD]
    one = [study / "NM" / "BED1", study / "CT", "--calibration", CALIBRATIONS[0], *METHOD]
    one += ["--blur-slope", SLOPE, "--blur-intercept", INTERCEPT_MM]

    slow = {"Yardstick": partial(harness.script, sys.executable, options.yardstick)}
    quick = {
        WHOLE: partial(whole_command, [*whole, "-o", joint]),
        "Its reconstruction alone": partial(harness.recon, whole),
        ONE: partial(harness.recon, one),
    }
    results = harness.interleaved(slow, quick, options.rounds)
    theirs = scratch / "theirs.npy"
    if harness.has_module(options.peer_python, "pytomography"):
        grid = emitomo.read_spect(one[0], energy_window=1).default_grid()
        per_mm = emitomo.attenuation_from_ct(ct, energy_kev=208.4).smoothed([4, 4, 0])
        np.save(mu := scratch / "mu.npy", 10 * per_mm.resampled(grid).reoriented("LPS").data)
        peer = Path(__file__).with_name("pytomography_therapy.py"), one[0], mu, theirs
        results["PyTomography, one bed and one peak"] = [
            harness.script(options.peer_python, *peer, SLOPE, INTERCEPT_MM)
        ]
    harness.print_table(results)
    print(f"{WHOLE}: {harness.share(results, WHOLE)} (target {TARGET_Y} Y and {TARGET_MB} MB)")
    image = emitomo.read_image(joint)
    print_agreement("the truth", image, therapy_scan.activity(image.grid))

    if not theirs.exists():
        print("PyTomography is left out; pip install '.[bench]' adds it")
        return
    harness.run([*harness.EMITOMO, "recon", *one, "-o", ours])
    image = emitomo.read_image(ours)
    # Its values are counts a view and voxel, and its slices run towards the head.
    per_bq = CALIBRATIONS[0] / 1e6 * PROTOCOL.view_seconds * image.grid.voxel_ml
    other = emitomo.Image(np.load(theirs)[:, :, ::-1] / per_bq, image.grid, unit=image.unit)
    print_agreement("PyTomography, on one bed and one peak", image, other)


def print_agreement(name: str, image: emitomo.Image, other: emitomo.Image) -> None:
    agreement = emitomo.compare(image, other)
    print(
        f"against {name}: correlation {agreement.correlation:.4f}, RMS difference "
        f"{agreement.rms_error_percent:.1f}%, total {image.data.sum() / other.data.sum():.3f}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
