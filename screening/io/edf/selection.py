"""Which channels of a polygraph's file could be each signal."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from screening.errors import ScreeningError
from screening.io.channels.labels import USUAL_LABELS, Labelled, plain_label
from screening.messages import Message

AXES = {
    "accel": "a{0}|acc(el|elerometer)?{0}|{0}acc(el)?",
    "magnet": "m{0}|mag(net|netometer)?{0}",
}

# By place in the header: a signal's candidates, the likeliest first, or a vector's three axes.
Selection = dict[str, tuple[int, ...]]


def choose_channels(
    path: Path, channels: Sequence[Labelled], named: Mapping[str, str]
) -> Selection:
    """Find each signal's channels. `named` maps signals to labels or numbers, and wins."""
    chosen = {
        name: found
        for name, label in named.items()
        if (found := _named(path, channels, name, label))
    }
    taken = {at for found in chosen.values() for at in found}
    free = [at for at, channel in enumerate(channels) if channel.in_use and at not in taken]
    for name in USUAL_LABELS.keys() - named.keys():
        if same := [at for at in free if channels[at].identity.kind == name]:
            chosen[name] = tuple(sorted(same, key=lambda at: channels[at].identity.rank))
    if "effort" not in named and chosen.keys() & {"chest", "abdomen"}:
        chosen.pop("effort", None)
    for name in AXES.keys() - named.keys():
        matches = (
            [at for at in free if re.fullmatch(AXES[name].format(axis), channels[at].plain)]
            for axis in "xyz"
        )
        if _is_vector(axes := tuple(at for match in matches for at in match[:1]), channels):
            chosen[name] = axes
    return dict(sorted(chosen.items()))


def _named(path: Path, channels: Sequence[Labelled], name: str, label: str) -> tuple[int, ...]:
    """Return the channels that `--channel name=label` means; none if the file lacks them."""
    if name not in AXES:
        return _called(path, channels, label)
    axes = tuple(at for text in label.split(",") for at in _called(path, channels, text)[:1])
    return axes if _is_vector(axes, channels) else ()


def _called(path: Path, channels: Sequence[Labelled], text: str) -> tuple[int, ...]:
    """Return the channels in use that have this label, or that `channel_title` calls so."""
    places = range(len(channels))
    same = [at for at in places if text in (channels[at].label, channel_title(channels, at))]
    same = same or [at for at in places if channels[at].plain == plain_label(text) != ""]
    if same and not any(channels[at].in_use for at in same):
        cause = Message("channel {text!r} is unused: its minimum equals its maximum", text=text)
        raise ScreeningError(path, cause, Message("Name another channel."))
    return tuple(at for at in same if channels[at].in_use)


def channel_title(channels: Sequence[Labelled], at: int) -> str:
    """Return a channel's label, numbered if others share it: "Flow#2" is the second."""
    same = [other for other, channel in enumerate(channels) if channel.label == channels[at].label]
    is_unique = len(same) == 1 and channels[at].label
    return channels[at].label + ("" if is_unique else f"#{same.index(at) + 1}")


def _is_vector(axes: tuple[int, ...], channels: Sequence[Labelled]) -> bool:
    return len(axes) == 3 and len({channels[at].rate_hz for at in axes}) == 1
