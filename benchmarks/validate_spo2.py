"""Accuracy of scoring from SpO2 alone, on recorded nights with expert labels.

Usage: python -m benchmarks.validate_spo2 [minutes] [index] [answer] [dips] [ring]
It reads the recordings that docs/data.md describes.
"""

import sys
from dataclasses import replace
from functools import cache
from statistics import NormalDist

import numpy as np
import pandas as pd

from benchmarks.common import DATA, event_metrics
from screening.io.cohorts.find import find_nights
from screening.io.night import load_night
from screening.models.decision import stored_decision
from screening.models.file import shipped_model
from screening.scoring.index import Count, estimate
from screening.scoring.night import score_files
from screening.sensors.oximetry.detect import event_spans
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.training.metrics import binary_metrics, bootstrap_over_people
from screening.training.shipped.models import TRAINING_SET, read_night
from screening.training.spo2 import DEFAULT_GRID, HOME_PERIODS_S, as_home_device, train_spo2
from screening.values import Desaturation, Night

SHIPPED = shipped_model("spo2")
OTHER_SETS = ("ucddb", "apnea-ecg")
PUBLISHED_AHI = {
    **{"020": 15.0, "024": 24.0, "027": 55.0},
    **{"a01": 69.6, "a02": 69.5, "b01": 0.24, "c01": 0.0, "c02": 0.0},
}
# Mean ODI, and the mean and standard deviation of the laboratory's AHI minus that ODI.
PUBLISHED_AGREEMENT = {
    "Pinheiro et al. 2020": (30.3, 5.0, 21.6 / 2),
    "Zhao et al. 2022": (22.2, 6.4, (27.5 + 14.8) / 2 / 1.96),
}
NADIR_AFTER_END_S = (-5, 45)  # where an event's lowest SpO2 is looked for
CHANCE_SHIFT_S = 600


@cache
def nights_of(name):
    return [(entry, read_night(entry)) for entry in find_nights(DATA / name)]


def scored(spo2, model=SHIPPED, **signals):
    return score_files(Night({"spo2": spo2, **signals}), models=[model])


def scored_minutes(night, model, period_s):
    result, minutes = scored(as_home_device(night.spo2, period_s), model), len(night.minutes)
    windows = result.windows.reindex(range(minutes))
    dips = [Desaturation(*row) for row in result.desaturations.to_numpy()]
    return pd.DataFrame(
        {
            "person": night.person,
            "period_s": period_s,
            "label": night.minutes,
            "probability": windows.probability,
            "called": windows.apnea.astype(float),
            "by_rule": np.isin(np.arange(minutes), sum(event_spans(dips)) / 2 // 60),
        }
    ).dropna()


def show(name, rows):
    found = binary_metrics(rows.label, rows.probability, rows.called)
    metrics = ", ".join(
        f"{key} {found[key]:.3f}" for key in ("kappa", "recall", "precision", "auc")
    )
    low, high = bootstrap_over_people(
        rows, lambda part: binary_metrics(part.label, part.called), draws=200
    )["kappa"]
    rule = binary_metrics(rows.label, rows.by_rule)["kappa"]
    print(f"{name}: {metrics}; kappa from {low:.2f} to {high:.2f}; 3% rule {rule:.3f}")


@cache
def held_out_models():
    """Return for each HuGCDN person a model whose scaler and SVM come from other people."""
    nights = [night for _, night in nights_of(TRAINING_SET)]
    chosen = {name: (SHIPPED.parameters[name],) for name in ("C", "gamma")}
    grid = replace(DEFAULT_GRID, **chosen)
    svms = train_spo2(nights, trained_on=SHIPPED.trained_on, grid=grid).held_out_svms
    pairs = zip(nights, svms, strict=True)
    return {night.person: replace(SHIPPED, svms={"minute": svm}) for night, svm in pairs}


def minutes():
    """Print the agreement of the minutes in which events lie with the experts' minutes."""
    tables = [
        scored_minutes(night, held_out_models()[night.person], period_s)
        for _, night in nights_of(TRAINING_SET)
        for period_s in HOME_PERIODS_S
    ]
    table = pd.concat(tables).assign(group=lambda rows: rows.person.str.rstrip("0123456789"))
    for period_s, rows in table.groupby("period_s"):
        show(f"all, {period_s} s", rows)
    table = table[table.period_s == 2]
    show("C and D, 2 s", table[table.group != "ND"])
    show("ND, 2 s", table[table.group == "ND"])
    bins = pd.cut(table.probability, [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1])
    print(table.groupby(bins)[["probability", "label"]].mean().round(2))
    for name in OTHER_SETS:
        show(name, pd.concat([scored_minutes(night, SHIPPED, 2) for _, night in nights_of(name)]))


@cache
def indices(name):
    """Return each night's indices, as whole-number SpO2 at the periods of home devices."""
    rows = {}
    for entry, night in nights_of(name):
        row = {"counted": night.events_per_hour, "published": PUBLISHED_AHI.get(night.person)}
        model = held_out_models()[night.person] if name == TRAINING_SET else SHIPPED
        for period_s in HOME_PERIODS_S:
            result = scored(as_home_device(night.spo2, period_s), model)
            row[f"{period_s} s"], summary = result.events_per_hour, result.summary
            if period_s == 2:
                row |= {key: summary[key] for key in ("odi3", "odi3_clinical")}
                row["low"], row["high"] = summary["events_per_hour_interval"]
                row["chance"] = result.chance_at_least["15"]
                if night.events_per_hour is not None:
                    row["F1"] = event_metrics(entry.truth().events, result.scored.events)["f1"]
        rows[night.person] = row
    return pd.DataFrame(rows).T.astype(float)


def index():
    """Print the index beside the experts' and the published AHI, and by group of HuGCDN."""
    table = pd.concat(map(indices, OTHER_SETS))
    print(table.round(2).to_string())
    estimates = table.drop(columns=["counted", "published", "F1", "low", "high", "chance"])
    for name in ("counted", "published"):
        errors = estimates.sub(table[name].fillna(table.published), axis=0).abs().mean()
        print(f"mean error against the {name} index:", errors.round(1).to_dict())
    found = indices(TRAINING_SET)["2 s"]
    groups = found.groupby(found.index.str.rstrip("0123456789"))
    print(groups.agg(["size", "mean", "min", "max", lambda index: (index < 5).sum()]).round(1))


def answer():
    """Print the answers, and how often the range holds each laboratory's index."""
    others, hugcdn = pd.concat(map(indices, OTHER_SETS)), indices(TRAINING_SET)
    controls, both = hugcdn.index.str.startswith("C"), pd.concat([others, hugcdn])
    ill = np.r_[others.published >= 15, ~controls]
    decision = stored_decision(shipped_model("decision"))
    limits = -1, decision.answer.negative_up_to, decision.answer.positive_from - 1e-9, 1
    screens = pd.cut(both.chance, limits, labels=["negative", "unclear", "positive"])
    print(pd.crosstab(ill, screens, rownames=["15 or more"]))
    print(f"Brier score {np.mean((both.chance - ill) ** 2):.3f}")
    coverage("UCD and Apnea-ECG, published AHI", others, others.published)
    coverage("UCD, counted", indices("ucddb"), indices("ucddb").counted)
    coverage("HuGCDN controls, AHI under 5", hugcdn[controls], 0, 5)
    coverage("HuGCDN patients, AHI over 25", hugcdn[~controls], 25, np.inf)

    def bounds(rate):
        return estimate(Count(6, rate, 0, 0, 0, 0, {"oximeter": 1}), decision).interval(rate)

    print({rate: bounds(rate) for rate in (0, 5, 10, 15, 20, 30, 60)})
    athens = timeline_indices()
    ranges = pd.DataFrame(map(bounds, athens.dips), athens.index, ["low", "high"])
    coverage("PSG-Audio", ranges, athens.events)
    for name, (odi, mean, sd) in PUBLISHED_AGREEMENT.items():
        (low, high), spread = bounds(odi), NormalDist(odi + mean, sd)
        print(f"{name}: would hold {spread.cdf(high) - spread.cdf(low):.0%}")


def coverage(name, ranges, least, most=None):
    """Print the range's misses. The truth is `least`, or known only to lie up to `most`."""
    low, high = ranges.low, ranges.high
    too_low, too_high = (high < least).sum(), (low > (least if most is None else most)).sum()
    print(
        f"{name}: holds {len(low) - too_low - too_high} of {len(low)}, truth above it {too_low}, "
        f"below it {too_high}; mean width {np.mean(high - low):.1f}"
    )


def timeline_indices():
    """Return PSG-Audio's expert events and machine-scored 3-point desaturations, an hour."""
    nights = pd.read_csv(DATA / "timelines.csv", dtype={"night": str}).set_index("night")
    hours = nights.pop("hours")
    dips = [(pd.read_csv(DATA / f"timelines/{n}.csv").depth >= 3).sum() for n in nights.index]
    return pd.DataFrame({"events": nights.sum(axis=1) / hours, "dips": dips / hours})


def dips():
    """Print how many expert hypopneas each rule confirms, and how many it would by chance."""
    rows = []
    for entry, night in nights_of("ucddb"):
        oximetry = prepare_oximetry(night.spo2)
        rules = {"paper": oximetry.paper_dips[3], "clinical": oximetry.desaturations(3)}
        for event in (event for event in entry.truth().events if event.type == "hypopnea"):
            row = {"falls 3": fall_after(night.spo2, event) >= 2.5}
            for name, found in rules.items():
                row[name] = followed(event.end_s, found)
                row[f"{name}, by chance"] = followed(event.end_s + CHANCE_SHIFT_S, found)
            rows.append(row)
    table = pd.DataFrame(rows)
    print(table.assign(hypopneas=1).groupby("falls 3").sum())


def fall_after(spo2, event):
    """Return the largest fall in unsmoothed SpO2 from an event's onset until 45 s after it."""
    values = spo2.at(np.arange(event.onset_s, event.end_s + NADIR_AFTER_END_S[1]))
    return np.fmax.reduce(np.fmax.accumulate(values) - values)


def followed(end_s, found):
    first_s, last_s = NADIR_AFTER_END_S
    return any(first_s <= dip.nadir_s - end_s <= last_s for dip in found)


def ring():
    """Print the indices of the one recorded ring night, which has no labels."""
    signals = load_night([DATA / "formats/recorded/checkme-o2-max.csv"]).signals
    for name, more in (("with motion", {"motion": signals["motion"]}), ("without", {})):
        result = scored(signals["spo2"], **more)
        odis = {key: value for key, value in result.summary.items() if key.startswith("odi")}
        print(f"{name}: index {result.events_per_hour}, {result.screen}, {odis}")


if __name__ == "__main__":
    for part in (minutes, index, answer, dips, ring):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
