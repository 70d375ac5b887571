"""Time whole processes side by side, and print Markdown tables of medians and peak memory.

Usage: python benchmarks/speed.py FOLDER [--runs N] [--only TABLE...]
FOLDER receives 12 GB of simulated inputs. The baseline needs 7 GB of memory. Linux and macOS.
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

# Only the standard library is imported here, since a child's peak memory starts at its parent's.
HERE = Path(__file__).parent.absolute()
BASELINE, WAV = "Baseline (librosa), WAV", "`score`, WAV"
DECODING, M4A = "Floor: decoding the m4a", "`score`, m4a"
TENTH, NIGHT = "`score`, 0.8 h at 48 kHz", "`score`, 8 h at 48 kHz"
NARROW, TENFOLD = "`score`, 8 h at 8 kHz", "`score`, 80 h at 8 kHz"
TABLES = {
    "sound": {
        BASELINE: "baseline.py night.wav",
        "Floor: reading the WAV": "floor.py night.wav",
        WAV: "score night.wav --out out",
        "`score`, WAV with SpO2 and belt": "score night.wav spo2.csv belt.csv --out out",
        DECODING: "floor.py night.m4a",
        M4A: "score night.m4a --out out",
    },
    "length": {
        TENTH: "score tenth.wav --out out",
        NIGHT: "score night.wav --out out",
        NARROW: "score night-8k.wav --out out",
        TENFOLD: "score tenfold-8k.wav --out out",
    },
    "sensors": {
        "`--help`": "--help",
        "`score`, oximeter at 0.5 Hz": "score spo2.csv --out out",
        "`score`, magnet belt at 10 Hz": "score belt.csv --out out",
        "`breaths`, bands at 100 Hz": "breaths stretch.csv --sensor stretch --out out/b.csv",
        "`breaths`, gas at 40 Hz": "breaths gas.csv --sensor gas --out out/g.csv",
        "`oximetry`, red and infrared at 100 Hz": "oximetry light.csv --out out/o.csv",
        "`score`, those three together": "score stretch.csv gas.csv light.csv --out out",
    },
    "cohort": {
        "`cohort`, two nights of WAV and SpO2": "cohort nights.csv --out out/cohort",
        "The same again, unchanged": "cohort nights.csv --out out/cohort",
    },
}
RATIOS = [(BASELINE, WAV), (M4A, DECODING), (NIGHT, TENTH), (TENFOLD, NARROW)]


class Run(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float
    report_mb: float  # 0 where the process writes none


def run(line: str, folder: Path) -> Run:
    first, *rest = line.split()
    screening = Path(sys.executable).with_name("screening")
    command = [sys.executable, HERE / first] if first.endswith(".py") else [screening, first]
    with (folder / "log.txt").open("w") as log:
        began = time.perf_counter()
        process = subprocess.Popen([*command, *rest], cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - began
    if status:
        sys.exit(f"{line} failed:\n{(folder / 'log.txt').read_text()}")
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    report_mb = (folder / "out" / "report.html").stat().st_size / 1e6 if first == "score" else 0
    return Run(wall_s, usage.ru_utime + usage.ru_stime, peak_mb, report_mb)


def print_table(cases: dict[str, str], folder: Path, runs: int) -> None:
    rounds = []
    for _ in range(runs):  # in turns, so that a change in the machine's load falls on all alike
        shutil.rmtree(folder / "out", ignore_errors=True)
        rounds.append({name: run(line, folder) for name, line in cases.items()})
    wall_s = {name: median(one[name].wall_s for one in rounds) for name in cases}
    cpu_s = {name: median(one[name].cpu_s for one in rounds) for name in cases}
    print("\n| Process | Time (s) | CPU (s) | Peak memory (MB) | Report (MB) |")
    print("|---|--:|--:|--:|--:|")
    for name in cases:
        peak_mb = max(one[name].peak_mb for one in rounds)
        report = f"{size_mb:.2f}" if (size_mb := rounds[0][name].report_mb) else ""
        print(f"| {name} | {wall_s[name]:.2f} | {cpu_s[name]:.2f} | {peak_mb:,.0f} | {report} |")
    for slow, fast in RATIOS:
        if slow in cases and fast in cases:
            wall, cpu = wall_s[slow] / wall_s[fast], cpu_s[slow] / cpu_s[fast]
            print(f"\n{slow} takes {wall:.2f} times the time of {fast}, and {cpu:.2f} the CPU.")
    sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    args = parser.parse_args()
    if args.folder.exists() and any(args.folder.iterdir()) and not (args.folder / "hour").exists():
        parser.error("give an empty folder, or one from an earlier run")
    subprocess.run([sys.executable, HERE / "speed_inputs.py", args.folder], check=True)
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}; ",
        end="",
    )
    print(f"medians of {args.runs} runs")
    for table in args.only:
        print_table(TABLES[table], args.folder, args.runs)


if __name__ == "__main__":
    main()
