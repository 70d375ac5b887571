"""How well the offset between breathing events and SpO2 is found.

Usage: python -m benchmarks.validate_clocks
Reference data is read from SCREENING_DATA (docs/data.md). No sound is rendered: the
experts' events, jittered, thinned and padded with false ones, stand in for a detector's.
"""

from collections import Counter

import numpy as np
import pandas as pd

from benchmarks.common import DATA
from screening.dsp.windows import seconds_in
from screening.io.night import load_night
from screening.scoring.clocks import estimate_offset
from screening.scoring.sensors import LAG_SPREAD_S
from screening.sensors.oximetry.detect import event_trace
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.simulate.night import Dip
from screening.values import Event
from tests.simulate.signals import spo2_trace

JITTER_S, MISSED, FALSE_PER_HOUR = 2, 0.1, 2
WITHIN_S = 15


def scored_spo2(rows):
    """Draw SpO2 from the desaturations that the polygraph scored in a PSG-Audio night."""
    dips = []
    for dip in rows[rows.type == "desaturation"].itertuples():
        nadir_s = dip.onset_s + dip.duration_s
        dips.append(Dip(dip.onset_s, nadir_s - 2, nadir_s + 2, nadir_s + 13, dip.depth))
    return spo2_trace(dips, (rows.onset_s + rows.duration_s).max() + 60, baseline=95.5)


def psg_audio():
    """Expert events, with SpO2 drawn from the scored desaturations."""
    for path in sorted((DATA / "timelines").glob("*.csv")):
        rows = pd.read_csv(path)
        yield rows[rows.type != "desaturation"], event_trace(prepare_oximetry(scored_spo2(rows)))


def ucddb():
    """Expert events with the recorded SpO2."""
    for path in sorted((DATA / "ucddb").glob("*.events.csv")):
        spo2 = load_night([path.with_name(path.name.replace(".events", ""))]).signals["spo2"]
        yield pd.read_csv(path), event_trace(prepare_oximetry(spo2))


def detected(events, seconds, rng):
    kept = events[rng.random(len(events)) > MISSED]
    false = rng.uniform(0, seconds, FALSE_PER_HOUR * seconds // 3600)
    onsets_s = np.r_[kept.onset_s + rng.normal(0, JITTER_S, len(kept)), false]
    durations_s = np.r_[kept.duration_s + rng.normal(0, JITTER_S, len(kept)), 0 * false + 14]
    found = [Event(*span, "apnea") for span in zip(onsets_s, durations_s, strict=True)]
    return seconds_in(found, seconds).astype(float)


def stretches(nights, hours, rng):
    """Pairs of traces with 15 or more events an hour: whole nights, or pieces of them."""
    for events, dips in nights:
        heard, length = detected(events, len(dips), rng), hours * 3600 if hours else len(dips)
        for first in range(0, len(dips) - length + 1, length):
            if events.onset_s.between(first, first + length).sum() >= 15 * length / 3600:
                yield heard[first : first + length], dips[first : first + length]


def offset_when_late(heard, dips, late_s):
    gap = np.full(abs(late_s), np.nan)
    pair = (heard, np.r_[gap, dips]) if late_s > 0 else (np.r_[gap, heard], dips)
    return estimate_offset(*pair, tolerance_s=LAG_SPREAD_S)


def outcome(heard, dips, late_s):
    offset = offset_when_late(heard, dips, late_s)
    if offset.status not in ("shifted", "confirmed"):
        return offset.status
    off_s = abs(offset.shift_s + late_s)
    return "right" if off_s <= WITHIN_S else "off by 16-60 s" if off_s <= 60 else "wrong"


def shares(outcomes):
    counts = Counter(outcomes)
    return ", ".join(f"{name} {count / counts.total():.1%}" for name, count in counts.most_common())


def report(pairs, rng):
    cases = {
        "right": lambda: 0,
        "up to 30 min": lambda: int(rng.integers(-1800, 1801)),
        "whole hours": lambda: 3600 * int(rng.choice([-9, -5, -1, 1, 2, 9])),
    }
    for name, late_s in cases.items():
        print(f"  {name}:", shares(outcome(*pair, late_s()) for pair in pairs))
    apart = len(pairs) // 2
    others = (offset_when_late(pair[0], pairs[at - apart][1], 0) for at, pair in enumerate(pairs))
    print("  another night's SpO2:", shares(offset.status for offset in others))
    quiet = [
        (detected(pd.DataFrame({"onset_s": [], "duration_s": []}), len(d), rng), d)
        for _, d in pairs
    ]
    print("  false events only:", shares(offset_when_late(*pair, 0).status for pair in quiet))


def main():
    rng = np.random.default_rng(0)
    for source in (psg_audio, ucddb):
        nights = list(source())
        for hours in (None, 2):
            pairs = list(stretches(nights, hours, rng))
            print(f"{source.__name__}, {len(pairs)} {f'{hours} h pieces' if hours else 'nights'}")
            report(pairs, rng)


if __name__ == "__main__":
    main()
