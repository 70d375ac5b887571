"""The Shenzhen multimodal set and APSAA: a folder a person, with sound, SpO2 and labels."""

import json
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from screening.errors import ScreeningError
from screening.io.cohorts.entry import NightEntry
from screening.io.cohorts.labels import (
    DOWNLOAD_AGAIN,
    Truth,
    numbers,
    read_label_bytes,
    read_labels_table,
    seconds_since,
    typed_events,
)
from screening.io.limits import MAX_TABLE_RATE_HZ
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.io.readings import mask_spo2
from screening.io.tables.numbers import to_numbers
from screening.values import Floats, Night, Signal, Span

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
        scored, zero_s = _annotation(self.labels), self._time_axis()[0]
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
        values[elapsed_s.round().astype(int)] = _readings(table.iloc[:, 2])
        oximeter_s = float(numbers(path, table.iloc[0, 1])[0] - elapsed_s[0])
        phone_s = _annotation(self.labels)["record_start_s"] if self.labels else oximeter_s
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
        readings = _readings(_with_columns(self.files[1], "signal")["signal"])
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
LAYOUTS: dict[type[NightEntry], tuple[tuple[str, str, str], tuple[int, int]]] = {
    ShenzhenNight: (("_phone.wav", "_SpO2.csv", "_annotation.json"), (0, 2)),
    ApsaaNight: ((".wav", "_SpO2_EG.csv", "_Annotations.csv"), (1, 2)),
}


def sound_and_spo2_nights(folder: Path, files: list[Path]) -> list[NightEntry]:
    """Find the nights of either set by their files' names, whatever the folder is called."""
    nights, present = [], set(files)
    for kind, (endings, telling) in LAYOUTS.items():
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


def _annotation(path: Path) -> dict[str, Any]:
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


def _readings(cells: pd.Series) -> Floats:
    return mask_spo2(pd.to_numeric(cells, errors="coerce").to_numpy(float))


def _with_columns(path: Path, *names: str) -> pd.DataFrame:
    table = read_labels_table(path)
    for name in names:
        if name not in table:
            raise ScreeningError(path, f"has no column {name!r}", DOWNLOAD_AGAIN)
    return table
