"""Two ranks against one, balancing with one slowed threefold, and 16 emulated nodes."""

import json
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import harness

DIVISIONS = ("blocks", "slabs", "views")


def slowed(arguments: list[object]) -> harness.Result:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_name("slowed_rank.py")
        launch = [harness.MPIEXEC, "-n", 2, sys.executable, script]
        _, megabytes = harness.run([*launch, "recon", *arguments, "-o", f"{folder}/out.nii"])
        record = json.loads(Path(folder, "out.json").read_text())
    return harness.Result(record["seconds"]["reconstruction"], megabytes)


def two_ranks(options) -> None:
    arguments = [*harness.two_orbit_arguments(options.data), "--threads", 1]
    jobs = {"one rank": partial(harness.recon, arguments, (harness.MPIEXEC, "-n", 1))}
    jobs["two separate jobs"] = partial(harness.side_by_side, jobs["one rank"])
    for name in DIVISIONS:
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
    for name in DIVISIONS:
        even, balanced, unbalanced = (
            harness.median(results[name + suffix])
            for suffix in ("", ", slowed", ", slowed, --no-balance")
        )
        best = even * 2 / (1 + 1 / 3)  # the two ranks together have 4/3 of a core
        print(
            f"{name}: two ranks are {harness.gain(results, 'one rank', name):.2f} times one "
            f"(target 1.8); balancing recovers {(unbalanced - balanced) / (unbalanced - best):.0%} "
            "of the avoidable loss (target 50%)"
        )


def sixteen_nodes(options, folder: Path) -> None:
    with ProcessPoolExecutor(1) as pool:  # a job's peak memory starts from its parent's
        arguments = pool.submit(harness.write_two_orbits, options.data, folder, 256).result()
    gains = []
    for _ in range(options.rounds):
        serial, ranks = (harness.on_nodes(arguments, nodes) for nodes in (1, 16))
        gains.append(harness.busiest(serial) / harness.busiest(ranks))
    listed = ", ".join(f"{each:.1f}" for each in gains)
    print(f"\n256^3 on 16 nodes: a gain of {statistics.median(gains):.1f} ({listed}; target 12)")
    print(f"it receives {max(each['bytes_received'] for each in ranks) / 1e6:.0f} MB (target 350)")

    def memory(nodes: int) -> float:
        script = (
            harness.MPIEXEC,
            "-n",
            nodes,
            sys.executable,
            Path(__file__).with_name("rank_memory.py"),
        )
        command = [
            *script,
            "recon",
            *arguments,
            "--threads",
            1,
            "--no-balance",
            "-o",
            folder / "out.nii",
        ]
        return float(harness.run(command, MPIR_CVAR_NUM_CLIQUES=str(nodes))[0].split()[-1])

    print(f"a rank takes {memory(16):.0f} MB, and the serial run {memory(1):.0f} (target a third)")


if __name__ == "__main__":
    chosen = harness.parse_options(__doc__)
    two_ranks(chosen)
    with tempfile.TemporaryDirectory() as scratch:
        sixteen_nodes(chosen, Path(scratch))
