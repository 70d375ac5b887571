"""The public cohorts, laid out as downloaded: one finder and one `NightEntry` for each."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import ElementTree

from screening.errors import ScreeningError, import_extra
from screening.io.cohorts.entry import (
    DOWNLOAD_AGAIN,
    NightEntry,
    Truth,
    minute_truth,
    numbers,
    read_label_bytes,
    read_labels_table,
    seconds_since,
    typed_events,
)
from screening.io.night import assemble_night, load_night, read_files
from screening.io.options import ReadOptions
from screening.io.recording import MAX_TABLE_RATE_HZ, MAX_TIME_S, mask_spo2, reading
from screening.io.stages.columns import parse_codes
from screening.io.stages.spans import STAGES
from screening.io.tables.columns import to_numbers
from screening.messages import Message
from screening.values import Floats, Night, Signal, Span

# PhysioNet's Apnea-ECG (Penzel et al. 2000) and UCDDB (McNicholas et al.), as downloaded.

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


# PSG-Audio (Korompili et al. 2021): an EDF file an hour, and an RML file of events and stages.

PSG_AUDIO_PART = re.compile(r"(?P<study>.+)\[(?P<number>\d{3})\]\.edf", re.IGNORECASE)
PSG_AUDIO_STUDY = re.compile(r"\d{8}-\d+")
RML_FOLDERS = ("APNEA_RML", "APNEA_RML_clean")  # the experts' own first
RML_STAGES = {"Wake": "W", "NonREM1": "N1", "NonREM2": "N2", "NonREM3": "N3", "REM": "REM"}
RML_CLEANED = (
    "PSG-Audio labels were taken from APNEA_RML_clean, from which the publisher removed some of "
    "the experts' apneas. Download APNEA_RML for all of them."
)


def psg_audio_nights(folder: Path, files: list[Path]) -> list[NightEntry]:
    """Find the studies whose parts lie in the folder. Browsers write `[001]` as `%5B001%5D`."""
    studies: dict[str, dict[int, Path]] = defaultdict(dict)
    for file in sorted(files, key=lambda file: file.stat().st_size):  # of two copies, the larger
        part = PSG_AUDIO_PART.fullmatch(unquote(file.name))
        if part and (part["study"] == folder.name or PSG_AUDIO_STUDY.fullmatch(part["study"])):
            studies[part["study"]][int(part["number"])] = file
    return [
        _psg_audio_night(study, dict(sorted(parts.items())))
        for study, parts in sorted(studies.items())
    ]


def _psg_audio_night(study: str, parts: dict[int, Path]) -> NightEntry:
    files = tuple(parts.values())
    rml, notes = _find_rml(study, files[0].parent), []
    if rml is None:
        notes.append(f"{study}: its {study}.rml is not in {' or '.join(RML_FOLDERS)}.")
    else:
        notes += [RML_CLEANED] if RML_FOLDERS[1] in rml.parts else []
        with suppress(ScreeningError):  # a damaged file is reported when it is read
            if len(files) < (listed := len(_rml_segments_s(rml))):
                notes.append(
                    f"{study}: only {len(files)} of its {listed} parts are there, and the others "
                    "are missing. Its indices describe those parts, not the whole night."
                )
    return PsgAudioNight(study, study, files, labels=rml, notes=tuple(notes))


def _find_rml(study: str, folder: Path) -> Path | None:
    """Look beside the parts, then in each RML folder of this and the set's other versions."""
    above = [folder, *folder.parents[:3]]
    versions = [path for parent in above[3:] for path in sorted(parent.glob("V[0-9]"))[::-1]]
    places = [root / name for name in RML_FOLDERS for root in above + versions]
    candidates = (
        path / f"{study}.rml" for place in (folder, *places) for path in (place, place / study)
    )
    return next((path for path in candidates if path.is_file()), None)


class PsgAudioNight(NightEntry):
    """A study in parts of an hour, whose times and labels are in its RML file."""

    synchronized = True

    def load(self, options: ReadOptions | None = None) -> Night:
        """Join the parts at the times that the RML file lists, and add its sleep stages."""
        for number, path in enumerate(self.files, start=1):
            if not unquote(path.name).lower().endswith(f"[{number:03}].edf"):
                cause = f"lacks hour [{number:03}] of {self.night}, so its labels would not fit"
                raise ScreeningError(path.parent, cause, DOWNLOAD_AGAIN)
        options = options or ReadOptions()
        parts = [part for path in self.files for part in read_files([path], options)]
        segments_s = _rml_segments_s(self.labels) if self.labels else []
        if len(segments_s) >= len(parts) and parts[0].starts:
            parts = [
                replace(part, starts=(parts[0].starts[0] + timedelta(seconds=at_s),))
                for part, at_s in zip(parts, accumulate(segments_s, initial=0.0), strict=False)
            ]
        night = assemble_night(parts, options)
        if len(parts) < len(segments_s):
            incomplete = Message(
                "Only {found} of this recording's {listed} parts were found, so the results "
                "describe only part of the night.",
                found=len(parts),
                listed=len(segments_s),
            )
            night = replace(night, warnings=(incomplete, *night.warnings))
        stages = _rml_stages(self.labels, night.duration_s) if self.labels else ()
        return replace(night, stages=stages)

    def truth(self) -> Truth | None:
        if self.labels is None:
            return None
        scored = _rml_scoring(self.labels).findall("{*}Events/{*}Event[@Family='Respiratory']")
        columns = ([event.get(key) for event in scored] for key in ("Start", "Duration", "Type"))
        awake = tuple(stage for stage in _rml_stages(self.labels, MAX_TIME_S) if stage.label == "W")
        return Truth(typed_events(self.labels, *columns), awake)


def _parse_rml(rml: Path) -> Element:
    try:
        return ElementTree.fromstring(read_label_bytes(rml))
    except (ParseError, ValueError, LookupError) as error:
        raise ScreeningError(rml, f"is not plain XML ({error})", DOWNLOAD_AGAIN) from error


def _rml_scoring(rml: Path) -> Element:
    scoring = _parse_rml(rml).find(".//{*}ScoringData")
    if scoring is None:
        raise ScreeningError(rml, "has no ScoringData", DOWNLOAD_AGAIN)
    return scoring


def _rml_segments_s(rml: Path) -> list[float]:
    """Return the length of each EDF part, as the RML file lists them."""
    lengths = _parse_rml(rml).findall(".//{*}Segments/{*}Segment/{*}Duration")
    return numbers(rml, [length.text for length in lengths]).tolist()


def _rml_stages(rml: Path, end_s: float) -> tuple[Span, ...]:
    """Return the experts' stages up to `end_s`. Each lasts until the next begins."""
    marks = _rml_scoring(rml).findall(".//{*}UserStaging//{*}Stage")
    edges_s = [*numbers(rml, [mark.get("Start") for mark in marks]).clip(max=end_s), end_s]
    return tuple(
        Span(float(edges_s[at]), float(edges_s[at + 1]), RML_STAGES[name])
        for at, name in enumerate(mark.get("Type") for mark in marks)
        if name in RML_STAGES and edges_s[at] < edges_s[at + 1]
    )


# The Shenzhen multimodal set and APSAA: a folder a person, with sound, SpO2 and labels.

APSAA_RATES = "Polygraph_Sampling_Rates.csv"  # a column for each signal, and one row
APSAA_SPO2_HZ = 3.0  # where that file was not downloaded
NO_RATES = f"APSAA's {APSAA_RATES} is missing, so SpO2 was taken at {APSAA_SPO2_HZ:g} Hz."


class ShenzhenNight(NightEntry):
    """Tao et al. 2025. The labels keep the oximeter's clock. The sound starts at `record_start`.

    Some users of the set doubt that start, so it is checked like any other clock.
    """

    labels_clock = "spo2"

    def load(self, options: ReadOptions | None = None) -> Night:
        _, sound_start_s, spo2 = self._time_axis()
        return _sound_with_spo2(self.files, sound_start_s, spo2, options)

    def truth(self) -> Truth | None:
        if self.labels is None:
            return None
        scored, zero_s = _shenzhen_annotation(self.labels), self._time_axis()[0]
        events = typed_events(self.labels, *scored["events"])
        awake_s = seconds_since(zero_s, scored["awake_s"]).tolist()
        return Truth(
            tuple(replace(e, onset_s=float(seconds_since(zero_s, e.onset_s))) for e in events),
            tuple(Span(start_s, end_s, "W") for start_s, end_s in awake_s if start_s < end_s),
        )

    def _time_axis(self) -> tuple[float, float, Signal]:
        """Return the time of day at second 0, the sound's start, and SpO2 on that axis."""
        table = read_labels_table(path := self.files[1])
        if table.shape[1] < 3 or table.empty:
            raise ScreeningError(path, "lacks its times and SpO2", DOWNLOAD_AGAIN)
        elapsed_s = numbers(path, table.iloc[:, 0])
        values = np.full(round(elapsed_s.max()) + 1, np.nan)
        values[elapsed_s.round().astype(int)] = _spo2_readings(table.iloc[:, 2])
        oximeter_s = float(numbers(path, table.iloc[0, 1])[0] - elapsed_s[0])
        phone_s = _shenzhen_annotation(self.labels)["record_start_s"] if self.labels else oximeter_s
        late_s = (phone_s - oximeter_s + 43200) % 86400 - 43200  # the nearer way round the clock
        early_s = max(0.0, -late_s)
        return oximeter_s - early_s, late_s + early_s, Signal(values, 1.0, early_s)


class ApsaaNight(NightEntry):
    """The publisher synchronized the sound with the polygraph, which is checked all the same."""

    labels_clock = "spo2"

    @property
    def paths(self) -> tuple[Path, ...]:
        return (*super().paths, *filter(None, [self.rates_file()]))

    def load(self, options: ReadOptions | None = None) -> Night:
        readings = _spo2_readings(_with_columns(self.files[1], "signal")["signal"])
        return _sound_with_spo2(self.files, 0.0, Signal(readings, self._spo2_hz()), options)

    def rates_file(self) -> Path | None:
        """Find the set's table of rates, which lies above the people's folders."""
        places = (folder / APSAA_RATES for folder in self.files[0].parents[:3])
        return next((path for path in places if path.is_file()), None)

    def _spo2_hz(self) -> float:
        if (path := self.rates_file()) is None:
            return APSAA_SPO2_HZ
        rates_hz = to_numbers(_with_columns(path, "spo2_eg")["spo2_eg"])
        if len(set(rates_hz)) != 1 or not 0.01 <= rates_hz[0] <= MAX_TABLE_RATE_HZ:
            raise ScreeningError(path, "does not give one rate for SpO2_EG", DOWNLOAD_AGAIN)
        return float(rates_hz[0])

    def truth(self) -> Truth | None:
        if self.labels is None:
            return None
        table = _with_columns(self.labels, "event_name", "start_time", "duration")
        names = list(table["event_name"])
        return Truth(typed_events(self.labels, table["start_time"], table["duration"], names))


# What follows the person's id in the names of the sound, SpO2 and labels; and which of these
# endings no other layout has.
FILE_ENDINGS: dict[type[NightEntry], tuple[tuple[str, str, str], tuple[int, int]]] = {
    ShenzhenNight: (("_phone.wav", "_SpO2.csv", "_annotation.json"), (0, 2)),
    ApsaaNight: ((".wav", "_SpO2_EG.csv", "_Annotations.csv"), (1, 2)),
}


def sound_and_spo2_nights(folder: Path, files: list[Path]) -> list[NightEntry]:
    """Find the nights of either set by their files' names, whatever the folder is called."""
    nights, present = [], set(files)
    for kind, (endings, telling) in FILE_ENDINGS.items():
        marks = [(file.name, endings[at]) for file in files for at in telling]
        for person in sorted({name.removesuffix(end) for name, end in marks if name.endswith(end)}):
            sound, spo2, labels = (folder / f"{person}{ending}" for ending in endings)
            # Some of these names may be a user's own, unless the folder bears the id too.
            if person != folder.name and not {sound, spo2, labels} <= present:
                continue
            found = labels in present
            notes = [] if found else [f"{person}: its {labels.name} is missing."]
            night = kind(person, person, (sound, spo2), labels=labels if found else None)
            if isinstance(night, ApsaaNight) and not night.rates_file():
                notes.append(NO_RATES)
            nights.append(replace(night, notes=tuple(notes)))
    return nights


def _shenzhen_annotation(path: Path) -> dict[str, Any]:
    """Read a Shenzhen annotation file. Its times are seconds since a midnight."""
    try:
        scored = json.loads(read_label_bytes(path))
        keys = ("evnet_start", "event_duration", "event_type")  # so spelled
        return {
            "events": [[event[key] for event in scored["events"]] for key in keys],
            "awake_s": numbers(path, scored["awake_intervals"]).reshape(-1, 2),
            "record_start_s": float(numbers(path, scored["record_start"])[0]),
        }
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise ScreeningError(path, f"is damaged ({error!r})", DOWNLOAD_AGAIN) from error


def _sound_with_spo2(
    files: tuple[Path, ...], sound_start_s: float, spo2: Signal, options: ReadOptions | None
) -> Night:
    if options and options.offsets_s:
        raise ScreeningError("--offset", "does not apply to this cohort", "Leave it out.")
    night = load_night((), ReadOptions(audio=files[:1]))
    return replace(
        night,
        sound=tuple(replace(part, start_s=part.start_s + sound_start_s) for part in night.sound),
        signals={"spo2": spo2},
        start=night.start and night.start - timedelta(seconds=sound_start_s),
        files={**night.files, "spo2": files[1:]},
    )


def _spo2_readings(cells: pd.Series) -> Floats:
    return mask_spo2(pd.to_numeric(cells, errors="coerce").to_numpy(float))


def _with_columns(path: Path, *names: str) -> pd.DataFrame:
    table = read_labels_table(path)
    for name in names:
        if name not in table:
            raise ScreeningError(path, f"has no column {name!r}", DOWNLOAD_AGAIN)
    return table


# Each takes a folder and its files, and returns the nights of its cohort among them.
PUBLIC_COHORTS = (psg_audio_nights, sound_and_spo2_nights, apnea_ecg_nights, ucddb_nights)
