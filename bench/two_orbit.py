"""The two-orbit data by OSEM 2 x 8 and by `--algorithm map`, beside the yardstick and RTK."""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import emitomo
import harness

BLUR, MAP, TILTED = "with blur", "--algorithm map", "with blur, tilts -12 and 33, radius 78"
TARGETS = {"avx512": 28, "avx2": 20, BLUR: 18, MAP: 9}
ALONE, PAIR, OUTSIDE, NUMPY = "one thread", "two such at once", "outside it", "import numpy"


def other_tilts(arguments: list[object], folder: Path) -> list[object]:
    text = Path(arguments[3]).read_text().replace("85.0", "78.0").replace("= 45.0", "= 33.0")
    (folder / "scanner.toml").write_text(text.replace("tilt_deg = 0.0", "tilt_deg = -12.0"))
    return [*arguments[:3], folder / "scanner.toml", *arguments[4:]]


def outside(arguments: list[object]) -> harness.Result:
    """The command's time less that of its reconstruction."""
    began = time.perf_counter()
    inside = harness.recon(arguments)
    return harness.Result(time.perf_counter() - began - inside.seconds, inside.megabytes)


def import_numpy() -> harness.Result:
    began = time.perf_counter()
    _, megabytes = harness.run([sys.executable, "-c", "import numpy"])
    return harness.Result(time.perf_counter() - began, megabytes)


def main(folder: Path) -> None:
    options = harness.parse_options(__doc__)
    slow = {"Yardstick": partial(harness.script, sys.executable, options.yardstick)}
    plain = harness.two_orbit_arguments(options.data)
    whole_model = [each for each in plain if each != "--no-blur"]
    kernels = emitomo.available_kernels()
    quick = {kernel: partial(harness.recon, plain, EMITOMO_KERNEL=kernel) for kernel in kernels}
    for name, arguments in {
        BLUR: whole_model,
        TILTED: other_tilts(whole_model, folder),
        MAP: [*whole_model, "--algorithm", "map"],
        ALONE: [*plain, "--threads", 1],
    }.items():
        quick[name] = partial(harness.recon, arguments)
    quick[PAIR] = partial(harness.side_by_side, quick[ALONE])
    quick |= {OUTSIDE: partial(outside, plain), NUMPY: import_numpy}
    slow["--projector voxels"] = partial(harness.recon, [*plain, "--projector", "voxels"])
    results = harness.interleaved(slow, quick, options.rounds)
    if harness.has_module(options.peer_python, "itk"):
        peer = Path(__file__).with_name("rtk_osem.py")
        results["RTK"] = [harness.script(options.peer_python, peer, options.data)]
    else:
        print("RTK is left out; pip install '.[bench]' adds it")
    harness.print_table(results)

    for name, target in TARGETS.items():
        reached = harness.share(results, name) if name in results else "not run"
        print(f"{name}: {reached} (target Y/{target})")
    print(f"other tilts: {harness.gain(results, TILTED, BLUR):.2f} times as long (target 1.25)")
    print(
        f"{OUTSIDE}: {harness.gain(results, OUTSIDE, NUMPY):.1f} times NumPy's import (target 3.5)"
    )
    print(f"two threads: {harness.gain(results, ALONE, kernels[-1]):.2f} times one (target 1.8)")
    print(f"two separate jobs get {2 * harness.gain(results, ALONE, PAIR):.2f} from this machine")
    for name in (kernels[-1], MAP) if "RTK" in results else ():
        ratio = harness.median(results["RTK"]) / harness.median(results[name])
        print(f"{name}: {ratio:.0f} times as fast as RTK's OSEM 2 x 8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
