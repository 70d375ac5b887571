"""Features of one apnea that tell its type. Sizes are base-10 logs of a share of the baseline.

effort
    `early`, `middle`, `late`: the smallest effort in each third of the apnea.
    `typical`: the median effort. `still_share`: the share of the apnea with no effort.
    `still_from_s`, `still_until_s`: from the onset to the stillest stretch, and from it to the end.
    `resumed`: the first effort after that stretch, against the recovery breaths.
    `duration`: the log of the length in seconds.
sound
    `grunts_db`: the loudest sound inside the apnea against the breaths around it.
spo2
    `fall_per_s`: the depth of the desaturation that follows, for each second of apnea.
"""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
import pandas as pd

from screening.dsp.windows import runs
from screening.scoring.candidates import pair_dips
from screening.sensors.respiration.amplitude import GRID_HZ, filled
from screening.sensors.respiration.belts import STILL, Effort
from screening.values import Desaturation, Event, Floats, Signal

GROUPS = {
    "effort": (
        "early",
        "middle",
        "late",
        "typical",
        "still_share",
        "still_from_s",
        "still_until_s",
        "resumed",
        "duration",
    ),
    "sound": ("grunts_db",),
    "spo2": ("fall_per_s",),
}
ALL = tuple(GROUPS)
# Not for the SVM: they serve the rules, say whether the belt can tell at all, and explain the call.
CONTEXT = ("seen", "floor", "opposition", "least", "still_s", "flat_s")

SIZE_RANGE = (0.02, 1.0)  # beyond it sizes say no more, and an RBF kernel cannot extrapolate
FLAT = 0.1  # as airflow is in an apnea
FARTHEST_S = 12
RECOVERY_BREATHS_S = 12
APNEA_EDGE_S = 3  # of an apnea's ends, which may hold part of a breath


def typing_features(
    events: Sequence[Event],
    effort: Effort,
    sound_level: Signal | None = None,
    desaturations: Sequence[Desaturation] = (),
) -> pd.DataFrame:
    """Return one row of features for each event, with NaN for a sensor that is missing."""
    rows = [
        _effort(event, effort) | _sound(event, sound_level) | _spo2(event, desaturations)
        for event in events
    ]
    columns = [*(name for names in GROUPS.values() for name in names), *CONTEXT]
    return pd.DataFrame(rows, columns=columns, dtype=float)


def _effort(event: Event, effort: Effort) -> dict[str, float]:
    during = effort.during(event.onset_s, event.end_s)
    seen = np.isfinite(effort.amplitude[during])
    if seen.sum() < 3:
        return {"seen": 0.0}
    size = filled(effort.amplitude[during])
    early, middle, late = (_log(float(third.min())) for third in np.array_split(size, 3))
    first, stop = _stillest(size)
    opposition = effort.opposition[during][np.isfinite(effort.opposition[during])]
    return {
        "early": early,
        "middle": middle,
        "late": late,
        "typical": _log(float(np.median(size))),
        "still_share": float(np.mean(size < STILL)),
        "still_from_s": min(first / GRID_HZ, FARTHEST_S),
        "still_until_s": min((len(size) - stop) / GRID_HZ, FARTHEST_S),
        "resumed": _resumed(effort, (during.start + stop) / GRID_HZ, event.end_s),
        "duration": float(np.log10(min(event.duration_s, 60))),
        "seen": float(seen.sum() / (event.duration_s * GRID_HZ)),
        "floor": float(np.nanmin(effort.floor[during])),
        "opposition": float(np.median(opposition)) if len(opposition) else np.nan,
        "least": _log(float(size.min())),
        "flat_s": float(np.ptp(runs(size < FLAT), axis=1).max(initial=0) / GRID_HZ),
        "still_s": float((size < STILL).sum() / GRID_HZ),
    }


def _stillest(size: Floats) -> tuple[int, int]:
    """Return the longest run with no effort or, failing that, with the least."""
    found = runs(size <= 1.4 * max(STILL, float(size.min())))
    first, stop = found[np.ptp(found, axis=1).argmax()]
    return int(first), int(stop)


def _resumed(effort: Effort, from_s: float, end_s: float) -> float:
    """Compare the first effort with the recovery: near 0 if breathing comes back at full size."""
    ahead = effort.amplitude[effort.during(from_s, from_s + 2 * RECOVERY_BREATHS_S)]
    from_s += np.cumprod(ahead < STILL).sum() / GRID_HZ  # the pause may outlast what was heard
    first = effort.amplitude[effort.during(from_s + 2, from_s + 2 + effort.window_s / 2)]
    recovery = effort.amplitude[
        effort.during(end_s - APNEA_EDGE_S, max(from_s, end_s) + RECOVERY_BREATHS_S)
    ]
    if not (np.isfinite(first).any() and (recovery > 0).any()):
        return np.nan
    return _log(float(np.nanmean(first) / np.nanmax(recovery)))


def _sound(event: Event, level_db: Signal | None) -> dict[str, float]:
    if level_db is None:
        return {}
    step_s = 1 / level_db.rate_hz
    inside = level_db.at(
        np.arange(event.onset_s + APNEA_EDGE_S, event.end_s - APNEA_EDGE_S, step_s)
    )
    around = level_db.at(
        np.arange(event.onset_s - RECOVERY_BREATHS_S, event.end_s + RECOVERY_BREATHS_S, step_s)
    )
    if not np.isfinite(inside).any():
        return {}
    return {"grunts_db": max(float(np.nanmax(inside) - np.nanmax(around)), -30)}


def _spo2(event: Event, desaturations: Sequence[Desaturation]) -> dict[str, float]:
    # Stored models know this feature as the first dip whose nadir comes after the event's end.
    first = bisect_left(desaturations, event.end_s, key=lambda dip: dip.nadir_s)
    dip = pair_dips([event], desaturations[first : first + 1]).get(0)
    return {"fall_per_s": min(dip.depth / event.duration_s, 0.6)} if dip else {}


def _log(size: float) -> float:
    return float(np.log10(min(max(size, SIZE_RANGE[0]), SIZE_RANGE[1])))
