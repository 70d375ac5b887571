"""Which of the channels that were not read could be breathing or SpO2."""

import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from screening.io.channels.content import shows_breathing, spo2_seconds
from screening.io.channels.labels import (
    BELTS,
    BREATHING,
    FLOWS,
    INDIRECT,
    MASK_PRESSURE,
    UNKNOWN,
    Labelled,
    words_of,
)
from screening.io.limits import MIN_SOUND_HZ
from screening.io.recording import Unread
from screening.messages import Message
from screening.values import Alternative, Signal

DOUBTFUL_KINDS = (*BREATHING, "spo2", INDIRECT, MASK_PRESSURE, UNKNOWN)
SLOWEST_SPO2_HZ = 1 / 30  # slower values are a summary, in which no dip shows


@dataclass(frozen=True)
class Leftover:
    """A channel or column that was not taken."""

    title: str  # as --channel takes it
    channel: Labelled
    read: Callable[[], Signal]


def is_doubtful(channel: Labelled) -> bool:
    """Tell whether only its samples can show that a channel is neither breathing nor SpO2."""
    return channel.in_use and channel.identity.kind in DOUBTFUL_KINDS


def unread_channels(
    path: Path,
    leftovers: Iterable[Leftover],
    signals: Mapping[str, Signal],
    alternatives: Sequence[Alternative] = (),
) -> tuple[Unread, ...]:
    """Return the leftovers that look like breathing or SpO2, and repeat no signal that works."""
    taken = [*signals.items(), *((other.name, other.signal) for other in alternatives)]

    @cache
    def works(names: tuple[str, ...]) -> bool:
        return any(shows_breathing(signal) for name, signal in taken if name in names)

    has_spo2 = "spo2" in signals and spo2_seconds(signals["spo2"]) > 0
    found = []
    for leftover in (one for one in leftovers if is_doubtful(one.channel)):
        if leftover.channel.rate_hz >= MIN_SOUND_HZ:  # too large to look into
            found.append(_unread(path, leftover.title, "sound"))
            continue
        kind, stand_ins = leftover.channel.identity.kind, _stand_ins(leftover.channel)
        may_breathe = kind != "spo2" and not works(stand_ins)
        may_be_spo2 = kind in ("spo2", INDIRECT, UNKNOWN) and not has_spo2
        if not (may_breathe or may_be_spo2):
            continue
        signal = leftover.read()
        if may_be_spo2 and signal.rate_hz >= SLOWEST_SPO2_HZ and spo2_seconds(signal) > 0:
            found.append(_unread(path, leftover.title, "spo2"))
        elif may_breathe and shows_breathing(signal):
            found.append(_unread(path, leftover.title, kind if kind in BREATHING else "airflow"))
    return tuple(found)


def _stand_ins(channel: Labelled) -> tuple[str, ...]:
    """Return the signals of which any one, if it works, leaves this channel nothing to add."""
    kind, words = channel.identity.kind, words_of(channel.label)
    if kind == UNKNOWN or channel.identity.from_pap:
        return ()
    if kind in BELTS and not words.startswith("resp"):  # "Resp" beside the belts may be the flow
        return BELTS
    return BREATHING if "sum" in words else FLOWS


def _unread(path: Path, title: str, signal: str) -> Unread:
    message = Message(
        "{file}: {label} looks like {what}, but was not read. If it is, give --channel {answer}"
        "{belt}. If it is not, give --ignore {name}.",
        file=path.name,
        label=repr(title),
        what="SpO2" if signal == "spo2" else Message("breathing"),
        answer=shlex.quote(f"{signal}={title}"),
        belt=Message(" (chest= or abdomen= for a belt)") if signal in FLOWS else "",
        name=shlex.quote(title),
    )
    return Unread(title, message, BREATHING if signal in BREATHING else (signal,))
