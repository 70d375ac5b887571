"""Build the simulated inputs of speed.py: python benchmarks/speed_inputs.py FOLDER.

One simulated hour is repeated, which costs a reader the same as eight different ones.
Files that are already there are kept.
"""

import sys
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
import numpy as np
import pandas as pd
import soundfile

from screening.io.atomic import write_atomically
from screening.simulate.night import write_night
from screening.simulate.sensors import breathe, hydrogen, raw_ppg, stretch_band

HOURS = 8
RATE_HZ = 48_000


def repeat_wav(hour: Path, hours: float, out: Path) -> None:
    rate_hz = soundfile.info(hour).samplerate
    container = "WAV" if 2 * hours * 3600 * rate_hz < 1 << 32 else "RF64"
    with soundfile.SoundFile(out, "w", rate_hz, 1, "PCM_16", format=container) as file:
        for left in np.arange(hours, 0, -1):
            samples = round(min(1, left) * 3600 * rate_hz)
            for block in soundfile.blocks(hour, 1 << 20, frames=samples, dtype="int16"):
                file.write(block)


def repeat_m4a(hour: Path, out: Path) -> None:
    """AAC at 64 kbit/s, as a phone records. The hour is encoded once."""
    with av.open(out, "w") as file:
        stream = file.add_stream("aac", RATE_HZ, {"aac_coder": "fast"}, layout="mono")
        stream.bit_rate, packets = 64_000, []
        for block in soundfile.blocks(hour, 1 << 20, dtype="float32"):
            frame = av.AudioFrame.from_ndarray(block[None], "fltp", "mono")
            frame.rate = RATE_HZ
            packets += map(bytes, stream.encode(frame))
        for index in range(HOURS * 3600 * RATE_HZ // 1024):
            packet = av.Packet(packets[index % len(packets)])
            packet.stream, packet.time_base = stream, Fraction(1, RATE_HZ)
            packet.pts = packet.dts = 1024 * index
            file.mux(packet)


def repeat_table(hour: pd.DataFrame, out: Path) -> None:
    copies = [hour.assign(time_s=(hour.time_s + 3600 * n).round(3)) for n in range(HOURS)]
    pd.concat(copies).to_csv(out, index=False)


def sensor_tables() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    breathing = breathe(rng, 3600, 15, pauses=[(at, at + 20) for at in range(100, 3500, 180)])
    red, ir = raw_ppg(rng, 3600, 0.5)
    chest, abdomen = (stretch_band(rng, breathing) for _ in range(2))
    gas = hydrogen(rng, breathing)
    tables = {
        "stretch": {"time_s": chest.times_s, "chest": chest.values, "abdomen": abdomen.values},
        "gas": {"time_s": gas.times_s, "h2": gas.values.astype(int)},
        "light": {
            "time_s": red.times_s,
            "red": red.values.astype(int),
            "ir": ir.values.astype(int),
        },
    }
    return {name: pd.DataFrame(columns).round(4) for name, columns in tables.items()}


def main(folder: Path) -> None:
    hour, narrow = folder / "hour" / "night.wav", folder / "hour-8k" / "night.wav"
    for path, rate_hz in (hour, RATE_HZ), (narrow, 8000):
        if not path.exists():
            write_night(path.parent, hours=1, rate_hz=rate_hz)
    tables = {name: pd.read_csv(hour.with_name(f"{name}.csv")) for name in ("spo2", "belt")}
    builders = {
        "night.wav": partial(repeat_wav, hour, HOURS),
        "other.wav": partial(repeat_wav, hour, HOURS - 1 / 3600),  # the cache would know a copy
        "tenth.wav": partial(repeat_wav, hour, HOURS / 10),
        # At 48 kHz, 80 hours would take 28 GB and would time the disk.
        "night-8k.wav": partial(repeat_wav, narrow, HOURS),
        "tenfold-8k.wav": partial(repeat_wav, narrow, 10 * HOURS),
        "night.m4a": partial(repeat_m4a, hour),
    }
    for name, table in (tables | sensor_tables()).items():
        builders[f"{name}.csv"] = partial(repeat_table, table)
    for name, build in builders.items():
        if not (folder / name).exists():
            print(f"Building {name}", file=sys.stderr)
            with write_atomically(folder / name) as draft:
                build(draft)
    (folder / "nights.csv").write_text(
        "person,audio,spo2\na,night.wav,spo2.csv\nb,other.wav,spo2.csv\n"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
