"""Whether a polygraph's or a machine's file was recorded during CPAP treatment."""

import re
from collections.abc import Sequence

import numpy as np

from screening.dsp.rolling import rolling_max, rolling_min
from screening.io.channels.labels import MASK_PRESSURE, Labelled, plain_label
from screening.values import Signal

# ResMed's machines put the sampling period in each label: Flow.40ms, MaskPress.2s, SpO2.1s.
MACHINE_LABEL = re.compile(r"(Flow|Press)\.40ms|(MaskPress|Leak)\.2s|(SpO2|Pulse)\.1s")
THERAPY_CMH2O = (3.0, 30.0)  # machines deliver 4 to 25, less a little on breathing out
LEAST_TREATED_SHARE = 0.1  # of the recording; a split night is treated for its second half
STEADY_PRESSURE_S = 120  # longer than nearly any apnea


def is_machines_file(channels: Sequence[Labelled]) -> bool:
    """Tell whether the labels are those of a CPAP machine's own files."""
    return any(MACHINE_LABEL.fullmatch(channel.label) for channel in channels)


def is_bare_pressure(channel: Labelled) -> bool:
    """Tell whether a label names a pressure, and not where it was measured."""
    return (
        bool(re.fullmatch(r"(psg)?(pres|prs|druck)\w*", channel.plain))
        and "flow" not in channel.plain
    )


def may_be_mask_pressure(channel: Labelled) -> bool:
    """Tell whether the label, or for a bare "Pressure" the unit, could be a machine's."""
    in_cmh2o = plain_label(channel.unit) in ("cmh2o", "mbar", "hpa", "")
    is_bare = is_bare_pressure(channel) and in_cmh2o
    return channel.in_use and (channel.identity.kind == MASK_PRESSURE or is_bare)


def is_therapy_pressure(channel: Labelled, signal: Signal) -> bool:
    """Tell whether a channel shows a machine's pressure.

    A laboratory's montage has such a channel on nights without treatment too, and "Pressure"
    alone may be the mask's or a cannula's, so the values decide.
    """
    if not may_be_mask_pressure(channel) or not len(signal.values):
        return False
    lows = highs = signal.values
    if is_bare_pressure(channel):  # at the nose it passes through 0 with every breath
        width = max(1, round(STEADY_PRESSURE_S * signal.rate_hz))
        known = np.nan_to_num(signal.values)
        lows, highs = rolling_min(known, width), rolling_max(known, width)
    low, high = THERAPY_CMH2O
    return bool(np.mean((lows >= low) & (highs <= high)) >= LEAST_TREATED_SHARE)
