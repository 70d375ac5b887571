"""Converters for the sets of signals and labels. docs/data.md describes each table."""

from pathlib import Path

import edfio
import numpy as np
import pandas as pd
from defusedxml import ElementTree
from scipy.io import loadmat

from benchmarks.datasets.download import Download
from screening.errors import ScreeningError, import_extra
from screening.io.atomic import write_csv, write_file
from screening.io.cohorts.public import UCDDB_EPOCH_S, UcddbNight
from screening.io.night import load_night
from screening.sensors.breaths.detectors import FlowDetector
from screening.sensors.breaths.stream import breaths_of

HUGCDN_HZ, HUGCDN_FRAME_MINUTES = 50, 5
BIDMC_HZ = 125
UCDDB_WAKE = 0
UCDDB_MIN_SPO2 = 50  # lower values are drop-outs
APNEA_ECG_COLUMNS = {"Resp C": "chest", "Resp A": "abdomen", "Resp N": "airflow", "SpO2": "spo2"}
RML_TYPES = {
    "ObstructiveApnea": "obstructive",
    "CentralApnea": "central",
    "MixedApnea": "mixed",
    "Hypopnea": "hypopnea",
    "RelativeDesaturation": "desaturation",
}
BELT_RECORDINGS = (
    *("cough", "exhale_pause", "exhale_stop", "hyper", "inhale_pause", "inhale_stop", "normal"),
    *("second_subject", "shallow", "slow", "test", "third_subject"),
)


def hugcdn(download: Download, out: Path) -> None:
    """Join the overlapping 5 min frames of SpO2, and keep the median of each second."""
    for name in download.records:
        frames = loadmat(download.find(f"SAT/{name}.mat"))["SAT"].ravel()
        labels = loadmat(download.find(f"LABELS/{name}.mat"))["salida_man_1m"].ravel()
        spo2 = np.full((len(frames) + HUGCDN_FRAME_MINUTES, 60), np.nan)
        for minute, frame in enumerate(frames):  # centred on its minute; empty at either end
            if frame.size:
                seconds = np.median(frame.reshape(HUGCDN_FRAME_MINUTES, 60, HUGCDN_HZ), axis=2)
                spo2[minute - HUGCDN_FRAME_MINUTES // 2 :][:HUGCDN_FRAME_MINUTES] = seconds
        minutes = min(len(labels), len(frames))
        _write_seconds({"spo2": spo2[:minutes].ravel().round(1)}, out / f"hugcdn/{name}.csv")
        _write_minutes(labels[:minutes], out / f"hugcdn/{name}.minutes.csv")


def ucddb(download: Download, out: Path) -> None:
    """Keep SpO2, pulse and sleep at 1 Hz, and time the events from the recording's start."""
    for name in download.records:
        edf = edfio.read_edf(record := download.find(f"ucddb{name}.rec"))
        table = pd.DataFrame(
            {c.lower(): _each_second(edf.get_signal(c)) for c in ("SpO2", "Pulse")}
        )
        stages = np.loadtxt(download.find(f"ucddb{name}_stage.txt")).repeat(int(UCDDB_EPOCH_S))
        table["asleep"] = pd.Series(stages != UCDDB_WAKE).reindex(table.index, fill_value=False)
        table = table[table.spo2 >= UCDDB_MIN_SPO2].round(1).astype({"asleep": int})
        write_csv(table.reset_index(names="time_s"), out / f"ucddb/{name}.csv")
        night = UcddbNight(name, name, (record,), labels=download.find(f"ucddb{name}_respevt.txt"))
        events = [(event.onset_s, event.duration_s, event.type) for event in night.truth().events]
        table = pd.DataFrame(events, columns=["onset_s", "duration_s", "type"])
        write_csv(table, out / f"ucddb/{name}.events.csv")


def apnea_ecg(download: Download, out: Path) -> None:
    """Keep one sample a second of the respiration record, unfiltered, and the minute labels."""
    wfdb = import_extra("wfdb", "physionet")
    for name in download.records:
        stem = str(download.find(f"{name}r.hea").resolve().with_suffix(""))
        record = wfdb.rdrecord(stem, physical=False)
        columns = (APNEA_ECG_COLUMNS[label] for label in record.sig_name)
        samples = record.d_signal[:: round(record.fs)].T
        _write_seconds(dict(zip(columns, samples, strict=True)), out / f"apnea-ecg/{name}.csv")
        labels = np.array(wfdb.rdann(stem, "apn").symbol) == "A"
        _write_minutes(labels, out / f"apnea-ecg/{name}.minutes.csv")


def bidmc(download: Download, out: Path) -> None:
    """Keep the chest impedance, the pulse wave, the monitor's pulse and the marked breaths."""
    for name in download.records:
        waves, numerics, marks = (
            pd.read_csv(download.find(f"bidmc_{name}_{part}.csv"), skipinitialspace=True)
            for part in ("Signals", "Numerics", "Breaths")
        )
        times_s = waves.index / BIDMC_HZ  # the file's own times have only five digits
        table = pd.DataFrame({"time_s": times_s, "resp": waves.RESP, "pleth": waves.PLETH})
        write_csv(table.round(4), out / f"bidmc/{name}.csv")
        _write_seconds({"pulse": numerics.PULSE}, out / f"bidmc/{name}.pulse.csv")
        breaths = (marks.set_axis([1, 2], axis=1) / BIDMC_HZ).melt(
            None, None, "annotator", "time_s"
        )
        write_csv(breaths.dropna(), out / f"bidmc/{name}.breaths.csv")


def belt_holds(download: Download, out: Path) -> None:
    """Copy each strain-belt recording and its labels."""
    for name in download.chosen or BELT_RECORDINGS:
        for folder, file in ("tens", f"tens_{name}.csv"), ("labels", f"tens_{name}.txt"):
            write_file(out / "belt-holds" / folder / file, download.find(file).read_bytes())


def psg_audio(download: Download, out: Path) -> None:
    """Write each night's events and desaturations, and one table of every night's counts."""
    nights = []
    for name in download.records:
        study = ElementTree.parse(download.find(f"0000{name}-*.rml"))
        events = rml_events(study)
        events["type"] = events.type.map(RML_TYPES)
        write_csv(events, out / f"timelines/{name}.csv")
        hours = float(study.findtext(".//{*}Session/{*}Duration")) / 3600
        counts = {kind: (events.type == kind).sum() for kind in list(RML_TYPES.values())[:4]}
        nights.append({"night": name, "hours": round(hours, 2)} | counts)
    write_csv(pd.DataFrame(nights), out / "timelines.csv")


def rml_events(study) -> pd.DataFrame:
    """Return the apneas, hypopneas and desaturations of an RML file, under its own type names."""
    rows = []
    for event in study.iterfind(".//{*}ScoringData/{*}Events/{*}Event"):
        if event.get("Type") in RML_TYPES:
            before, nadir = (float(event.findtext("{*}" + k, "nan")) for k in ("O2Before", "O2Min"))
            depth = before - nadir if event.get("Family") == "SpO2" else np.nan
            times_s = float(event.get("Start")), float(event.get("Duration"))
            rows.append((*times_s, event.get("Type"), depth))
    table = pd.DataFrame(rows, columns=["onset_s", "duration_s", "type", "depth"])
    return table.sort_values("onset_s", kind="stable", ignore_index=True)


def cpap(download: Download, out: Path) -> None:
    """Write when each breath of a CPAP night starts, and its flow relative to the median."""
    for number, date in enumerate(download.records, start=1):
        path = download.find(f"{date}_*_BRP.edf")
        flow = load_night([path]).signals["airflow"]
        breaths = breaths_of(flow, FlowDetector(flow.rate_hz))
        if not len(breaths.time_s):
            raise ScreeningError(path, "holds no breaths", "Download it again.")
        relative = breaths.amplitude / np.median(breaths.amplitude)
        table = pd.DataFrame({"time_s": breaths.time_s - breaths.inhale_s, "flow": relative})
        write_csv(table.round(2), out / f"bedroom/breathing/{number}.csv")


def _each_second(signal: edfio.EdfSignal) -> np.ndarray:
    return np.median(signal.data.reshape(-1, round(signal.sampling_frequency)), axis=1)


def _write_seconds(columns: dict, path: Path) -> None:
    write_csv(pd.DataFrame(columns).reset_index(names="time_s"), path)


def _write_minutes(apnea: np.ndarray, path: Path) -> None:
    write_csv(pd.DataFrame({"apnea": apnea.astype(int)}).reset_index(names="minute"), path)
