"""Two ranks against one on the two-orbit data, and balancing with one rank slowed threefold."""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import harness


def slowed(arguments: list[object]) -> harness.Result:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_name("slowed_rank.py")
        launch = [harness.MPIEXEC, "-n", 2, sys.executable, script]
        _, megabytes = harness.run([*launch, "recon", *arguments, "-o", f"{folder}/out.nii"])
        record = json.loads(Path(folder, "out.json").read_text())
    return harness.Result(record["seconds"]["reconstruction"], megabytes)


def main() -> None:
    options = harness.parse_options(__doc__)
    arguments = [*harness.two_orbit_arguments(options.data), "--threads", 1]
    jobs = {"one rank": partial(harness.recon, arguments, (harness.MPIEXEC, "-n", 1))}
    jobs["two separate jobs"] = partial(harness.side_by_side, jobs["one rank"])
    for name in ("slabs", "views"):
        chosen = [*arguments, "--decomposition", name]
        jobs[name] = partial(harness.recon, chosen, (harness.MPIEXEC, "-n", 2))
        jobs[f"{name}, slowed"] = partial(slowed, chosen)
        jobs[f"{name}, slowed, --no-balance"] = partial(slowed, [*chosen, "--no-balance"])
    results = harness.interleaved({}, jobs, options.rounds)
    for name, runs in results.items():
        print(f"{name}: {harness.median(runs):.2f} s")

    print(
        f"\ntwo separate jobs get {2 * harness.gain(results, 'one rank', 'two separate jobs'):.2f}"
    )
    for name in ("slabs", "views"):
        even, balanced, unbalanced = (
            harness.median(results[name + suffix])
            for suffix in ("", ", slowed", ", slowed, --no-balance")
        )
        best = even * 2 / (1 + 1 / 3)  # the two ranks together have 4/3 of a core
        print(
            f"{name}: two ranks are {harness.gain(results, 'one rank', name):.2f} times one "
            f"(target 1.7); balancing recovers {(unbalanced - balanced) / (unbalanced - best):.0%} "
            "of the avoidable loss (target 50%)"
        )


if __name__ == "__main__":
    main()
