"""Two-orbit OSEM, 2 x 8, with each kernel, beside the yardstick, RTK and a converged image."""

import sys
from functools import partial
from pathlib import Path

import emitomo
import harness

TARGETS = {"avx512": 12, "avx2": 7, "portable": 2}
_PAIR = "two one-thread jobs at once"
_MAP = "--algorithm map, with blur"


def main() -> None:
    options = harness.parse_options(__doc__)
    slow = {"Yardstick": partial(harness.script, sys.executable, options.yardstick)}
    if harness.has_module(options.peer_python, "itk"):
        peer = Path(__file__).with_name("rtk_osem.py")
        slow["RTK"] = partial(harness.script, options.peer_python, peer, options.data)
    else:
        print("RTK is left out; pip install '.[bench]' adds it")

    arguments, kernels = harness.two_orbit_arguments(options.data), emitomo.available_kernels()
    quick = {
        kernel: partial(harness.recon, [*arguments, "--threads", 2], EMITOMO_KERNEL=kernel)
        for kernel in kernels
    }
    alone = f"{kernels[-1]}, one thread"
    quick[alone] = partial(harness.recon, [*arguments, "--threads", 1], EMITOMO_KERNEL=kernels[-1])
    quick[_PAIR] = partial(harness.side_by_side, quick[alone])
    whole_model = [each for each in arguments if each != "--no-blur"]
    slow[_MAP] = partial(harness.recon, [*whole_model, "--algorithm", "map", "--threads", 2])
    results = harness.interleaved(slow, quick, options.rounds)
    harness.print_table(results)

    medians = {name: harness.median(runs) for name, runs in results.items()}
    for kernel, target in TARGETS.items():
        reached = harness.share(results, kernel) if kernel in kernels else "not run"
        print(f"{kernel}: {reached} (target Y/{target})")
    print(f"{_MAP}: {harness.share(results, _MAP)}")
    print(f"two threads: {harness.gain(results, alone, kernels[-1]):.2f} times one (target 1.8)")
    print(f"two separate jobs get {2 * harness.gain(results, alone, _PAIR):.2f} from this machine")
    if "RTK" in medians:
        print(f"{kernels[-1]}: {medians['RTK'] / medians[kernels[-1]]:.0f} times as fast as RTK")


if __name__ == "__main__":
    main()
