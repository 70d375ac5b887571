"""PhysioNet's Apnea-ECG (Penzel et al. 2000) and UCDDB (McNicholas et al.), as downloaded."""

import re
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from screening.errors import ScreeningError, import_extra
from screening.io.cohorts.entry import NightEntry
from screening.io.cohorts.labels import (
    DOWNLOAD_AGAIN,
    Truth,
    minute_truth,
    numbers,
    read_label_bytes,
    seconds_since,
    typed_events,
)
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.io.recording import reading
from screening.io.stages.codes import parse_codes
from screening.io.stages.names import STAGES
from screening.values import Night, Span

APNEA_ECG_HEADER = re.compile(r"([abcx]\d\d)(e?r)?\.hea")
APNEA_ECG_HZ = 100
APNEA_ECG_TABLE, AHI_COLUMN = "additional-information.txt", 7

UCDDB_RECORD = re.compile(r"(ucddb\d{3})\.(rec|edf)")  # many rename the EDF files
UCDDB_EPOCH_S = 30.0
UCDDB_STAGES = {code: stage for code, stage in parse_codes("ucddb").items() if stage in STAGES}
UCDDB_TYPES = {"APNEA-O": "obstructive", "APNEA-C": "central", "APNEA-M": "mixed"}
UCDDB_TYPES |= dict.fromkeys(("HYP-O", "HYP-C", "HYP-M"), "hypopnea")
UCDDB_NOT_COUNTED = ("PB", "CS", "POSSIBLE")  # periodic and Cheyne-Stokes breathing, and doubts
UCDDB_ROW = re.compile(r"\s*(\d\d?:\d\d:\d\d)\s+(\S+)\D*(\d+(?:\.\d+)?)?")  # time, type, duration
EDF_START_TIME = slice(176, 184)  # hh.mm.ss


def apnea_ecg_nights(folder: Path, files: list[Path]) -> list[NightEntry]:
    """Find the records that have respiration and SpO2. In the whole set, 8 of 70 do."""
    headers = [found for file in files if (found := APNEA_ECG_HEADER.fullmatch(file.name))]
    # a01r holds the breathing. a01er adds the ECG of a01, and sorts before it.
    breathing = {found[1]: folder / found[0] for found in headers if found[2]}
    ecg_only = {found[1] for found in headers} - breathing.keys()
    if not breathing:
        if ecg_only and any(file.suffix == ".apn" for file in files):
            remedy = "Download the records with respiration: a01r to a04r, b01r and c01r to c03r."
            raise ScreeningError(folder, "holds only Apnea-ECG's ECG, which is not scored", remedy)
        return []
    skipped = f"Apnea-ECG records that hold only an ECG were passed over: {len(ecg_only)}."
    published, nights = _published_ahi(folder / APNEA_ECG_TABLE), []
    for name, header in breathing.items():
        labels = _first_file(*(folder / f"{name}{ending}.apn" for ending in ("r", "er", "")))
        notes = [skipped] if ecg_only else []
        notes += [] if labels else [f"{name}: its {name}r.apn is missing."]
        own = header, folder / f"{name}r.dat"
        night = ApneaEcgNight(name, name, own, labels=labels, ahi=published.get(name))
        nights.append(replace(night, notes=tuple(notes)))
    return list(nights)


def _published_ahi(table: Path) -> dict[str, float]:
    """Read each record's AHI from the set's table, where that was downloaded."""
    rows = [line.split() for line in _lines(table)] if table.is_file() else []
    return {
        row[0]: float(row[AHI_COLUMN])
        for row in rows
        if len(row) > AHI_COLUMN and re.fullmatch(r"\d+(\.\d+)?", row[AHI_COLUMN])
    }


class ApneaEcgNight(NightEntry):
    """A WFDB record of chest, abdomen, airflow and SpO2, labelled A or N for each minute."""

    synchronized = True

    def load(self, options: ReadOptions | None = None) -> Night:
        return load_night(self.files[:1], options)

    def truth(self) -> Truth | None:
        if self.labels is None:
            return None
        wfdb = import_extra("wfdb", "physionet")
        try:
            marks = wfdb.rdann(str(self.labels.with_suffix("")), "apn")
        except Exception as error:  # wfdb has no error type of its own
            raise ScreeningError(self.labels, f"is damaged ({error!r})", DOWNLOAD_AGAIN) from error
        # A whole annotation file ends with two zero bytes, and wfdb reads a cut one in silence.
        whole = read_label_bytes(self.labels).endswith(b"\0\0")
        if not (whole and marks.symbol and set(marks.symbol) <= {"A", "N"}):
            cause = "is not a whole list of minutes labelled A or N"
            raise ScreeningError(self.labels, cause, DOWNLOAD_AGAIN)
        minutes = np.round(marks.sample / (marks.fs or APNEA_ECG_HZ) / 60)
        return minute_truth(minutes, np.array(marks.symbol) == "A")


def ucddb_nights(folder: Path, files: list[Path]) -> list[NightEntry]:
    """Find the polysomnograms. The Holter files, `_lifecard.edf`, hold only an ECG."""
    records = {found[1]: file for file in files if (found := UCDDB_RECORD.fullmatch(file.name))}
    nights: list[NightEntry] = []
    for name, record in records.items():
        wanted = folder / f"{name}_respevt.txt", folder / f"{name}_stage.txt"
        labels, stages = (_first_file(path) for path in wanted)
        notes = tuple(
            f"{name}: its {path.name} is missing." for path in wanted if not path.is_file()
        )
        nights.append(
            UcddbNight(name, name, (record,), labels=labels, hypnogram=stages, notes=notes)
        )
    return nights


class UcddbNight(NightEntry):
    """An EDF polysomnogram, a list of events by time of day, and a stage code every 30 s."""

    synchronized = True

    def load(self, options: ReadOptions | None = None) -> Night:
        night = load_night(self.files, options)
        stages = _ucddb_stages(self.hypnogram, night.duration_s) if self.hypnogram else ()
        return replace(night, stages=stages)

    def truth(self) -> Truth | None:
        if self.labels is None:
            return None
        lines = _lines(self.labels)
        if not any("Duration" in line for line in lines):
            raise ScreeningError(self.labels, "is not a list of events", DOWNLOAD_AGAIN)
        rows = []
        for line in (line for line in lines if re.match(r"\s*\d", line)):
            if not (row := UCDDB_ROW.match(line)):
                raise ScreeningError(self.labels, f"has the row {line[:40]!r}", DOWNLOAD_AGAIN)
            if row[2] not in UCDDB_NOT_COUNTED:
                rows.append((row[1], row[3], UCDDB_TYPES.get(row[2], row[2])))
        events = typed_events(self.labels, *([row[at] for row in rows] for at in range(3)))
        zero_s = self._start_time_s()
        placed = (replace(e, onset_s=float(seconds_since(zero_s, e.onset_s))) for e in events)
        return Truth(tuple(sorted(placed, key=lambda event: event.onset_s)))

    def _start_time_s(self) -> float:
        """Return the time of day of the first sample. The set's dates are made up."""
        with reading(record := self.files[0]), record.open("rb") as file:
            written = file.read(EDF_START_TIME.stop)[EDF_START_TIME].decode("latin-1")
        return float(numbers(record, written.replace(".", ":"))[0])


def _ucddb_stages(path: Path, end_s: float) -> tuple[Span, ...]:
    codes = " ".join(_lines(path)).split()
    if not codes or not all(re.fullmatch("[0-9]", code) for code in codes):
        raise ScreeningError(path, "is not a list of stage codes", DOWNLOAD_AGAIN)
    spans, start_s = [], 0.0
    for stage, epochs in groupby(map(UCDDB_STAGES.get, codes)):
        stop_s = start_s + UCDDB_EPOCH_S * len(list(epochs))
        if stage and start_s < end_s:
            spans.append(Span(start_s, min(stop_s, end_s), stage))
        start_s = stop_s
    return tuple(spans)


def _lines(path: Path) -> list[str]:
    """Return a text file's lines, without the end-of-file mark that DOS leaves."""
    return read_label_bytes(path).decode("latin-1").replace("\x1a", "").splitlines()


def _first_file(*paths: Path) -> Path | None:
    return next((path for path in paths if path.is_file()), None)
