"""What the benchmarks share. Every job runs in a process of its own."""

import argparse
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import emitomo

EMITOMO = [sys.executable, "-m", "emitomo"]
MPIEXEC = Path(sys.executable).with_name("mpiexec")


@dataclass(frozen=True)
class Result:
    seconds: float
    megabytes: float


def parse_options(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    data = os.environ.get("EMITOMO_TEST_DATA")
    parser.add_argument("--data", type=Path, default=data, required=data is None)
    parser.add_argument("--yardstick", type=Path, help="default: DATA/../yardstick/yardstick.py")
    parser.add_argument("--rounds", type=int, default=3, help="each runs every job once or more")
    parser.add_argument("--peer-python", default=sys.executable, help="where peers are installed")
    options = parser.parse_args()
    options.yardstick = options.yardstick or options.data.parent / "yardstick" / "yardstick.py"
    return options


def run(command: list[object], **environment: str) -> tuple[str, float]:
    """The output of a command, and its peak memory in MB."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        variables = os.environ | {"OMP_NUM_THREADS": "2"} | environment
        process = subprocess.Popen(map(str, command), stdout=output, stderr=errors, env=variables)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        for file in (output, errors):
            file.seek(0)
        if status:
            sys.exit(f"{command} failed:\n{errors.read()}")
        return output.read(), usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def script(python: str, *arguments: object) -> Result:
    """Run a script whose last line starts with its seconds."""
    output, megabytes = run([python, *arguments])
    return Result(float(output.splitlines()[-1].split()[0]), megabytes)


def recon_record(arguments: list[object], launcher: tuple[object, ...] = (), **environment: str):
    with tempfile.TemporaryDirectory() as folder:
        command = [*launcher, *EMITOMO, "recon", *arguments, "-o", f"{folder}/out.nii"]
        _, megabytes = run(command, **environment)
        return json.loads(Path(folder, "out.json").read_text()), megabytes


def recon(arguments: list[object], launcher: tuple[object, ...] = (), **environment: str) -> Result:
    record, megabytes = recon_record(arguments, launcher, **environment)
    return Result(record["seconds"]["reconstruction"], megabytes)


def side_by_side(job: Callable[[], Result]) -> Result:
    """The mean of two copies at once. It shows how much the cores take from each other."""
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: job(), range(2))
    return Result((first.seconds + second.seconds) / 2, first.megabytes)


def two_orbit_arguments(data: Path) -> list[object]:
    folder = data / "two-orbit"
    headers = [folder / f"orbit-{n}.hs" for n in (1, 2)]
    return [
        *headers,
        "--geometry",
        folder / "scanner.toml",
        "--like",
        folder / "truth.hv",
        "--no-blur",
    ]


def write_two_orbits(data: Path, folder: Path, side: int) -> list[object]:
    """The arguments for that scan with its pixels repeated, on `side` voxels along each axis."""
    files = two_orbit_arguments(data)
    scan, times = emitomo.read_spect(files[:2], geometry=files[3], axes="HFS"), side // 128
    geometry = scan.geometry.replace(detector=emitomo.Detector(shape=side, pixel_mm=1.6 / times))
    headers = emitomo.SpectScan(scan.counts.repeat(times, 1).repeat(times, 2), geometry).save(
        folder
    )
    grid = "--shape", side, "--voxel-size", 64 / side
    return [*headers, "--geometry", folder / "scanner.toml", *grid, "--no-blur"]


def on_nodes(arguments: list[object], nodes: int) -> list[dict]:
    """Each rank's record. MPICH takes each rank for a node."""
    launcher, arguments = (MPIEXEC, "-n", nodes), [*arguments, "--threads", 1, "--no-balance"]
    return recon_record(arguments, launcher, MPIR_CVAR_NUM_CLIQUES=str(nodes))[0]["per_rank"]


def busiest(ranks: list[dict]) -> float:
    """Ranks that outnumber the cores take turns, so their processor time is what counts."""
    return max(rank["seconds"]["compute_cpu"] for rank in ranks)


def has_module(python: str, name: str) -> bool:
    code = f"import importlib.util as u, sys; sys.exit(u.find_spec({name!r}) is None)"
    return subprocess.run([python, "-c", code], check=False).returncode == 0


def interleaved(
    slow: dict[str, Callable[[], Result]], quick: dict[str, Callable[[], Result]], rounds: int
) -> dict[str, list[Result]]:
    """Take turns, so that a change in the machine's load touches every job alike."""
    results: dict[str, list[Result]] = {name: [] for name in slow | quick}
    for _ in range(rounds):
        for name, job in [*slow.items(), *list(quick.items()) * 3]:
            results[name].append(job())
    return results


def median(results: list[Result]) -> float:
    return statistics.median(result.seconds for result in results)


def gain(results: dict[str, list[Result]], slow: str, quick: str) -> float:
    """The median ratio of runs that were made one after the other."""
    pairs = zip(results[slow], results[quick], strict=True)
    return statistics.median(a.seconds / b.seconds for a, b in pairs)


def share(results: dict[str, list[Result]], name: str) -> str:
    """Of the yardstick's time. It is the first job."""
    ratio = median(results[name]) / median(next(iter(results.values())))
    return f"{ratio:.2f} Y" if ratio > 0.5 else f"Y/{1 / ratio:.1f}"


def print_table(results: dict[str, list[Result]]) -> None:
    print(f"{_processor()}, {os.cpu_count()} cores\n")
    print("| Job | Median (s) | Range (s) | Of the yardstick | Peak memory (MB) |")
    print("|---|---|---|---|---|")
    for name, runs in results.items():
        seconds, part = [run.seconds for run in runs], share(results, name)
        spread, memory = f"{min(seconds):.2f}-{max(seconds):.2f}", max(r.megabytes for r in runs)
        print(f"| {name} | {median(runs):.2f} | {spread} | {part} | {memory:.0f} |")
    print()


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return found[1] if found else platform.processor()
