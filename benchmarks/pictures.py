"""Draw the method pages' pictures of recorded signals: `python -m benchmarks.pictures`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import gamma

import screening
from benchmarks.common import DATA

OUT = Path("docs/methods")
INK, GREY, BLUE = "#1c2b39", "#8793a0", "#0072b2"
COLOURS = {"obstructive": BLUE, "central": "#d55e00", "mixed": "#cc79a7", "hypopnea": "#009e73"}
TITLES = {"airflow": "Airflow", "chest": "Chest", "abdomen": "Abdomen", "spo2": "SpO2, %"}


def draw_signals(axes, result, names, start_s, minutes):
    """Draw one signal on each of the axes, against minutes from `start_s`."""
    for axis, name in zip(axes, names, strict=False):
        signal = result.scored.night.signals[name]
        at = (signal.times_s - start_s) / 60
        shown = (at >= 0) & (at <= minutes)
        axis.plot(at[shown], signal.values[shown], color=INK, linewidth=1)
        axis.set(ylabel=TITLES[name], xlim=(0, minutes))
        if name == "spo2":
            axis.locator_params("y", integer=True, nbins=5)
        else:
            axis.set_yticks([])
    axes[-1].set_xlabel("Minutes")


def within(table, start_s, minutes):
    """Return the rows that lie in a stretch, with `first` and `last` in minutes from its start."""
    first = (table.onset_s - start_s) / 60
    table = table.assign(first=first, last=first + table.duration_s / 60)
    return table[(table["first"] >= 0) & (table["last"] <= minutes)].itertuples()


def spo2(start_s=13680, minutes=12):
    result = screening.score_night(DATA / "ucddb/024.csv")
    figure, axes = plt.subplots(2, figsize=(9, 3.4), sharex=True, height_ratios=(3, 1))
    draw_signals(axes, result, ["spo2"], start_s, minutes)
    rows = {"Expert": pd.read_csv(DATA / "ucddb/024.events.csv"), "From SpO2": result.events}
    for level, (events, colour) in enumerate(zip(rows.values(), (GREY, BLUE), strict=True)):
        for event in within(events, start_s, minutes):
            axes[1].barh(level, event.last - event.first, 0.6, event.first, color=colour)
    axes[1].set(yticks=range(len(rows)), yticklabels=rows)
    return figure


def effort(start_s=22620, minutes=5):
    result = screening.score_night(DATA / "apnea-ecg/a02.csv")
    figure, axes = plt.subplots(4, figsize=(9, 4.6), sharex=True)
    draw_signals(axes, result, TITLES, start_s, minutes)
    for event in within(result.events, start_s, minutes):
        colour = COLOURS.get(event.type, GREY)
        for axis in axes[:3]:
            axis.axvspan(event.first, event.last, color=colour, alpha=0.18, linewidth=0)
        where = {"transform": axes[0].get_xaxis_transform(), "ha": "center"}
        axes[0].text((event.first + event.last) / 2, 1.08, event.type, color=colour, **where)
    return figure


def fusion(start_s=8040, minutes=8):
    result = screening.score_night(DATA / "apnea-ecg/c02.csv")
    names = ["airflow", "spo2", "candidates"]
    layout = [[name, "answer"] for name in names]
    figure, panels = plt.subplot_mosaic(layout, figsize=(9, 4), width_ratios=(2.4, 1))
    draw_signals([panels[name] for name in names], result, names[:2], start_s, minutes)
    candidates = panels["candidates"]
    for one in within(result.candidates, start_s, minutes):
        size = one.probability, one.last - one.first
        candidates.bar(one.first, *size, align="edge", color=BLUE if one.counted else GREY)
    candidates.axhline(0.5, color=GREY, linestyle=":")
    candidates.set(xlim=(0, minutes), ylim=(0, 1), ylabel="Probability")
    draw_answer(panels["answer"], result)
    return figure


def draw_answer(axis, result):
    """Draw the distribution of a laboratory's index, with its share from 15 an hour."""
    mean, sd = result.summary["laboratory_index"].values()
    index = np.linspace(0.1, 30, 300)
    density = gamma.pdf(index, (mean / sd) ** 2, scale=sd**2 / mean)
    axis.plot(index, density, color=INK, linewidth=1)
    axis.fill_between(index, density, where=index >= 15, color=COLOURS["central"], alpha=0.5)
    axis.set(xlabel="A laboratory's index, per hour", yticks=[], xlim=(0, 30), ylim=0)
    chance = result.chance_at_least["15"]
    axis.set_title(f"Chance of 15 or more: {chance:.0%}\nAnswer: {result.screen}", fontsize=10)


if __name__ == "__main__":
    plain = {"axes.spines.top": False, "axes.spines.right": False}
    plt.rcParams.update(plain | {"figure.constrained_layout.use": True})
    for picture in (spo2, effort, fusion):
        picture().savefig(OUT / f"{picture.__name__}.png", dpi=110, metadata={"Software": None})
