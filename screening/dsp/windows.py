"""Rolling statistics of a sampled series, and runs of flags."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from screening.messages import Message
from screening.values import Event, Flags, Floats, Ints, Span

# Centred running statistics that skip NaN. Widths are in samples.


def rolling_mean(values: Floats | Flags, width: int) -> Floats:
    """Return the running mean along the first axis; NaN where the window holds no reading."""
    known = np.isfinite(values)
    if known.all():  # one column of counts then serves all
        count = _window_sums(np.ones((len(values), *(1,) * (values.ndim - 1)), bool), width)
        return np.divide(_window_sums(values, width), count, order="C")
    total, count = _window_sums(np.where(known, values, 0), width), _window_sums(known, width)
    return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)


def rolling_max(values: Floats, width: int) -> Floats:
    """Return the running maximum."""
    return _rolling(values, width).max().to_numpy(copy=True)


def rolling_min(values: Floats, width: int) -> Floats:
    """Return the running minimum."""
    return _rolling(values, width).min().to_numpy(copy=True)


def rolling_median(values: Floats, width: int) -> Floats:
    """Return the running median."""
    return _rolling(values, width).median().to_numpy(copy=True)


def rolling_quantile(values: Floats, width: int, quantile: float) -> Floats:
    """Return the running quantile."""
    return _rolling(values, width).quantile(quantile).to_numpy(copy=True)


def opening(values: Floats, width: int) -> Floats:
    """Shave off peaks narrower than `width`, an odd number, and leave steps where they are."""
    return rolling_max(rolling_min(values, width), width)


def closing(values: Floats, width: int) -> Floats:
    """Fill in dips narrower than `width`, an odd number, and leave steps where they are."""
    return rolling_min(rolling_max(values, width), width)


def delayed(values: Floats, by: int) -> Floats:
    """Replace each sample by the one `by` earlier (later if negative); NaN past the ends."""
    result, kept = np.full(len(values), np.nan), max(0, len(values) - abs(by))
    result[max(0, by) :][:kept] = values[max(0, -by) :][:kept]
    return result


def _rolling(values: Floats, width: int) -> "pd.api.typing.Rolling":
    return pd.Series(values).rolling(width, center=True, min_periods=1)


def _window_sums(values: Floats | Flags, width: int) -> Floats:
    first, stop = width // 2 + 1, width // 2 + 1 + len(values)
    sums = np.zeros((len(values) + width, *values.shape[1:]), order="F")  # columns sum fastest so
    np.cumsum(values, axis=0, dtype=float, out=sums[first:stop])
    sums[stop:] = sums[stop - 1]
    return sums[width:] - sums[:-width]


# Flags, runs of flags and spans of time


def runs(flags: Flags) -> Ints:
    """Return one row of (first index, index past the last) for each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def long_runs(flags: Flags, at_least: int) -> Flags:
    """Return the flags without their runs shorter than `at_least`."""
    kept = np.zeros(len(flags), bool)
    found = runs(flags)
    for first, stop in found[found[:, 1] - found[:, 0] >= at_least]:
        kept[first:stop] = True
    return kept


def spans_of(seconds: Flags, label: str | Message) -> list[Span]:
    """Return each run of flags, one flag a second, as a labelled span."""
    return [Span(float(first), float(stop), label) for first, stop in runs(seconds)]


def scorable_of(reasons: Mapping[Message, Flags]) -> Flags:
    """Flag the samples at which none of the reasons not to score holds."""
    return ~np.logical_or.reduce(list(reasons.values()))


def reason_spans(reasons: Mapping[Message, Flags]) -> tuple[Span, ...]:
    """Turn each reason's flags, one a second, into spans labelled with it."""
    return tuple(span for reason, flags in reasons.items() for span in spans_of(flags, reason))


def seconds_in(events: Iterable[Event], seconds: int) -> Flags:
    """Flag each second that lies in an event."""
    inside = np.zeros(seconds, bool)
    for event in events:
        inside[max(0, round(event.onset_s)) : max(0, round(event.end_s))] = True
    return inside


def by_minute(seconds: Flags | Floats) -> Floats:
    """Reshape one value a second into rows of 60, and fill the last row up with zeros."""
    return np.pad(seconds.astype(float), (0, -len(seconds) % 60)).reshape(-1, 60)


def gaps_s(marks: Flags, rate_hz: float, most_s: float) -> tuple[Floats, Floats]:
    """Return the seconds since the last mark and until the next, at most `most_s`."""
    index = np.arange(len(marks), dtype=float)
    last = np.maximum.accumulate(np.where(marks, index, -np.inf))
    following = np.minimum.accumulate(np.where(marks, index, np.inf)[::-1])[::-1]
    since_s, until_s = (index - last) / rate_hz, (following - index) / rate_hz
    return np.minimum(since_s, most_s), np.minimum(until_s, most_s)
