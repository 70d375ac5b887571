"""How well the sensors are combined, also when one of them is blunted, noisy or dead.

Usage: python -m benchmarks.validate_fusion [recorded] [assembled] [unconfirmed] [laboratory]
Reference data is read from SCREENING_DATA (docs/data.md).
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.common import DATA, event_metrics
from benchmarks.validate_clocks import scored_spo2
from screening.dsp.windows import rolling_mean
from screening.io.night import load_night
from screening.models.decision import stored_decision
from screening.models.file import shipped_model
from screening.scoring.night import score_files
from screening.scoring.prepare import prepare
from screening.sensors.finding import apart_from
from screening.simulate.sensors import BreathTrain
from screening.training.decision import DecisionNight, fit_decision
from screening.training.labels import Labels
from screening.training.metrics import binary_metrics
from screening.values import Event, Night, Signal

PUBLISHED = {"a01": 69.6, "a02": 69.5, "b01": 0.24, "c01": 0, "c02": 0}
RATE_HZ = 5
TIMELINES, HOURS = 12, 3


def blunted(signal, power=0.2):
    """Even out the amplitude, as a thermistor does that goes on swinging through an event."""
    width = int(8 * signal.rate_hz) | 1
    wave = signal.values - rolling_mean(signal.values, width)
    size = np.sqrt(np.abs(rolling_mean(wave**2, width))) + 1e-9
    return replace(signal, values=wave * (size / np.nanmedian(size)) ** (power - 1))


def noisy(signal):
    """Let the gain wander by half within seconds, as with a loose sensor, and add hiss."""
    rng, values = np.random.default_rng(0), signal.values - np.nanmedian(signal.values)
    knots_s = np.arange(0, signal.end_s + 8, 8)
    gain = np.exp(np.interp(signal.times_s, knots_s, rng.normal(0, 0.5, len(knots_s))))
    hiss = rng.normal(0, 0.2 * np.nanstd(values), len(values))
    return replace(signal, values=gain * values + hiss)


def dead(signal):
    return replace(signal, values=np.random.default_rng(0).normal(size=len(signal.values)))


# What is done to each signal; None leaves it out.
CASES = {
    "flow, belts, SpO2": {},
    "flow, SpO2": {"chest": None, "abdomen": None},
    "belts, SpO2": {"airflow": None},
    "flow, belts": {"spo2": None},
    "SpO2": dict.fromkeys(("airflow", "chest", "abdomen")),
    "blunted flow, chest, SpO2": {"airflow": blunted, "abdomen": None},
    "noisy flow, belts, SpO2": {"airflow": noisy},
    "dead flow, belts, SpO2": {"airflow": dead},
}
ASSEMBLED = (
    "flow, belts, SpO2",
    "belts, SpO2",
    "flow, belts",
    "SpO2",
    "blunted flow, chest, SpO2",
    "noisy flow, belts, SpO2",
)


def altered(night, changes):
    signals = {
        name: changes[name](signal) if name in changes else signal
        for name, signal in night.signals.items()
        if changes.get(name, True)
    }
    return replace(night, signals=signals)


def apnea_ecg():
    """Yield each night's name, its signals and the experts' minutes."""
    for name in PUBLISHED:
        minutes = pd.read_csv(DATA / "apnea-ecg" / f"{name}.minutes.csv").apnea
        yield name, load_night([DATA / "apnea-ecg" / f"{name}.csv"]), minutes


def beside(called, experts):
    """Return the experts' minutes beside ours. One that cannot be scored counts as 0."""
    called = pd.Series(called, dtype=float).reindex(experts.index).fillna(0)
    return pd.DataFrame({"experts": experts, "called": called})


def kappa(tables):
    both = pd.concat(tables)
    return binary_metrics(both.experts, both.called)["kappa"]


def recorded():
    """Apnea-ECG: minute kappa, and each night's index and answer."""
    nights, rows = list(apnea_ecg()), {}
    for case, changes in CASES.items():
        results = {name: score_files(altered(night, changes)) for name, night, _ in nights}
        tables = [beside(results[name].windows.apnea, experts) for name, _, experts in nights]
        rows[case] = {"kappa": round(kappa(tables), 3)} | {
            name: f"{result.events_per_hour} {result.screen}" for name, result in results.items()
        }
    print(pd.DataFrame(rows).T.to_string())


def breaths(number, seconds=None):
    """Return the recorded breaths of a CPAP night, repeated to last `seconds`."""
    table = pd.read_csv(DATA / "bedroom" / "breathing" / f"{number}.csv")
    periods_s, depth = np.diff(table.time_s), table.flow.to_numpy()[:-1]
    if seconds:
        periods_s, depth = (np.resize(each, seconds) for each in (periods_s.clip(0, 8), depth))
    start_s = np.cumsum(periods_s) - periods_s
    lasts_s = periods_s.clip(0, 6)
    return BreathTrain(
        seconds or start_s[-1], start_s, start_s + 0.4 * lasts_s, start_s + 0.95 * lasts_s, depth
    )


def polygraph(events, spo2, seed):
    """Put events into recorded breaths, as a thermistor and a chest belt would show them."""
    rng, seconds = np.random.default_rng(seed), int(spo2.end_s)
    wave = breaths(1 + seed % 3, seconds).volume(RATE_HZ)
    flow, effort = np.ones((2, len(wave)))
    for event in events:
        first, stop = int(event.onset_s * RATE_HZ), int(event.end_s * RATE_HZ)
        after, hypopnea = slice(stop, stop + 8 * RATE_HZ), event.type == "hypopnea"
        flow[after], effort[after] = rng.uniform(1, 1.6), rng.uniform(1, 1.8)
        # A thermistor shows less of a hypopnea than the nasal pressure that it was scored from.
        flow[first:stop] = rng.uniform(0.45, 1) if hypopnea else rng.uniform(0, 0.25)
        effort[first:stop] = 0.02 if event.type == "central" else rng.uniform(0.3, 1)
    signals = {
        name: Signal(wave * rolling_mean(size, 11) + rng.normal(0, 0.01, len(wave)), RATE_HZ)
        for name, size in {"airflow": flow, "chest": effort}.items()
    }
    return Night(signals | {"spo2": spo2})


def labelled_nights():
    """Yield the source, expert events and SpO2 of ucddb, and of PSG-Audio's milder nights."""

    def events_of(rows):
        return [Event(row.onset_s, row.duration_s, row.type) for row in rows.itertuples()]

    for path in sorted((DATA / "ucddb").glob("*.events.csv")):
        spo2 = load_night([path.with_name(path.name.replace(".events", ""))]).signals["spo2"]
        yield "ucddb", events_of(pd.read_csv(path)), spo2
    counts = pd.read_csv(DATA / "timelines.csv", dtype={"night": str}).set_index("night")
    rates = counts.drop(columns="hours").sum(axis=1) / counts.hours
    for name in rates.nsmallest(4 * TIMELINES).index[::4]:
        rows = pd.read_csv(DATA / "timelines" / f"{name}.csv")
        rows = rows[rows.onset_s < HOURS * 3600]
        yield "PSG-Audio", events_of(rows[rows.type != "desaturation"]), scored_spo2(rows)


def assembled():
    """Expert event times with modelled flow and belt: event F1, index error and the interval."""
    rows = []
    for seed, (source, truth, spo2) in enumerate(labelled_nights()):
        night = polygraph(truth, spo2, seed)
        index = len(truth) * 3600 / night.duration_s
        for case in ASSEMBLED:
            result = score_files(altered(night, CASES[case]))
            low, high = result.summary["events_per_hour_interval"]
            rows.append(
                {
                    "source": source,
                    "case": case,
                    "f1": event_metrics(truth, result.scored.events)["f1"] or 0,
                    "error": abs(result.events_per_hour - index),
                    "bias": result.events_per_hour - index,
                    "held": low <= index <= high,
                    "width": high - low,
                    "decided": result.screen != "unclear",
                    "wrong": result.screen == ("negative" if index >= 15 else "positive"),
                }
            )
    print(pd.DataFrame(rows).groupby(["source", "case"], sort=False).mean().round(2).to_string())


def unconfirmed():
    """Hypopneas counted from flow alone, where there should be next to none."""
    nights = {f"CPAP {n}": Signal(breaths(n).volume(RATE_HZ), RATE_HZ) for n in (1, 2, 3)}
    nights |= {name: night.signals["airflow"] for name, night, _ in apnea_ecg()}
    for path in sorted((DATA / "bidmc").glob("??.csv")):
        nights[f"bidmc {path.stem}"] = Signal(pd.read_csv(path).resp.to_numpy(), 125)
    rows = {}
    for name, flow in nights.items():
        result = score_files(Night({"airflow": flow}))
        count = int((result.events.type == "hypopnea").sum())
        rows[name] = {"hours": result.summary["scored_s"] / 3600, "hypopneas": count}
    print(pd.DataFrame(rows).T.groupby(lambda name: name.split()[0]).sum().round(1))


def laboratory():
    """ucddb, SpO2 alone: refit the decision on two nights, and score the third.

    Beside the experts' own labels stand two made from them, as a laboratory that counts more, or
    fewer, might give: with the sleeper's other dips of 2 points, and without 3-point hypopneas.
    """
    prior, rows = stored_decision(shipped_model("decision")), []
    nights = [
        (truth, prepare(Night({"spo2": spo2})).findings)
        for source, truth, spo2 in labelled_nights()
        if source == "ucddb"
    ]
    for habit in ("as labelled", "counts more", "counts fewer"):
        labelled = [
            DecisionNight(str(at), findings, relabelled(truth, findings["spo2"], habit), prior)
            for at, (truth, findings) in enumerate(nights)
        ]
        for night in labelled:
            refitted = fit_decision([other for other in labelled if other is not night])
            rates = [night.rate(each.log_odds(night.table)) for each in (prior, refitted)]
            rows.append((habit, night.reference, *rates))
    print(pd.DataFrame(rows, columns=["habit", "labels", "shipped", "refitted"]).round(1))


def relabelled(truth, oximeter, habit):
    dips = [each for each in oximeter.observations if each.features["dip"]]
    if habit == "counts more":
        truth = [*truth, *apart_from(dips, truth, 10)]
    elif habit == "counts fewer":
        shallow = apart_from(truth, [each for each in dips if each.dip.depth >= 4], 10)
        truth = [event for event in truth if event not in shallow or event.type != "hypopnea"]
    return Labels("experts", tuple(truth), ((0, len(oximeter.scorable)),))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recorded, assembled, unconfirmed, laboratory)}
    for part in sys.argv[1:] or parts:
        print(f"\n== {part}")
        parts[part]()
