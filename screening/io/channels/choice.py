"""One signal and its alternatives, from all the channels that could be it."""

from collections.abc import Sequence
from dataclasses import replace

from screening.io.channels.content import shows_breathing, spo2_seconds
from screening.values import Alternative

COMPARABLE_SPO2_SHARE = 0.9  # of the longest time with readings; within it, the label decides


def first_choice(candidates: Sequence[Alternative]) -> tuple[int, list[Alternative]]:
    """Return which candidate stands for the signal, and those that scoring may take instead.

    They come in order of preference. SpO2 is chosen here, by its time with readings. Whether a
    belt or a flow sensor works is known only once it is measured.
    """
    if candidates[0].name == "spo2":
        seconds = [spo2_seconds(one.signal) for one in candidates] if candidates[1:] else [0.0]
        least_s = COMPARABLE_SPO2_SHARE * max(seconds)
        return next(at for at, held_s in enumerate(seconds) if held_s >= least_s), []
    # A laboratory's montage has the device's channel on nights without treatment too.
    checked = [
        replace(one, from_pap=one.from_pap and shows_breathing(one.signal)) for one in candidates
    ]
    return 0, [one for at, one in enumerate(checked) if at or one.from_pap]
