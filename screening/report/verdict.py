"""A result in plain words: the answer, how far to trust it, and what it rests on."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from screening.messages import Message
from screening.metrics import Metrics, read_metrics
from screening.models.file import TrainedOn
from screening.report.words import Text, duration
from screening.scoring.cautions import PAPER_BASELINE, length_warnings
from screening.scoring.pooled import Pooled
from screening.scoring.sensors import measuring
from screening.sensors.sound.detect import NOT_VALIDATED
from screening.values import Span

# The answer to the screening question in plain words, for one night or several.
#
# A chance is never shown as a percentage: too few recorded nights stand behind it for that.

ANSWERS = {
    "positive": Message("Sleep apnea is likely: show this to a doctor"),
    "negative": Message("Moderate or severe sleep apnea is unlikely"),
    "unclear": Message("It is unclear whether there is moderate or severe sleep apnea"),
}
ANSWERS_ON_CPAP = {
    "positive": Message("Many breathing events remained on CPAP: show this to a doctor"),
    "negative": Message("CPAP kept breathing events under the moderate range"),
    "unclear": Message("It is unclear how well CPAP worked"),
}
SHORT_ANSWERS = {
    "positive": Message("Likely"),
    "negative": Message("Unlikely"),
    "unclear": Message("Unclear"),
}
CHANCES = (  # each holds from this probability
    (0.9, Message("very high")),
    (0.75, Message("high")),
    (0.6, Message("somewhat over half")),
    (0.4, Message("about half")),
    (0.151, Message("under half, but not small")),
    (0.05, Message("low")),
    (0.0, Message("very low")),
)
RANGE_AIM = Message(
    "The range is meant to hold a laboratory's figure for four in five adults sent for a test."
)


def headline(result: Metrics | Pooled) -> Message:
    """Return the answer in one sentence."""
    if isinstance(result, Metrics) and result.by_paper:
        return Message("The paper's baseline model: for comparison, not for screening")
    if isinstance(result, Metrics) and result.index is None and result.screen == "unclear":
        if result.sensors.keys() == {"effort"} and result.sensors["effort"].scored_s:
            return Message("This night cannot be scored from a belt alone")
        return Message("This night cannot be scored")
    return (ANSWERS_ON_CPAP if result.on_cpap else ANSWERS)[result.screen]


def chance_in_words(chance: float) -> Message:
    """Say how likely it is that a laboratory would find 15 or more events an hour."""
    return Message(
        "The chance that a sleep laboratory would find 15 or more events an hour is {how}.",
        how=next(words for least, words in CHANCES if chance >= least),
    )


def confidence_in_words(confidence: float) -> Message:
    """Say how sure an event is."""
    if confidence >= 0.9:
        return Message("High")
    return Message("Moderately high") if confidence >= 0.7 else Message("Borderline")


def grounds(metrics: Metrics, event_count: int) -> Message:
    """Return the sentence under the headline: the chance, or what is known without an index."""
    if metrics.by_paper:
        return PAPER_BASELINE
    if metrics.chance_at_least:
        return chance_in_words(metrics.chance_at_least["15"])
    if metrics.screen == "positive":
        return Message(
            "The night as a whole cannot be scored, but {count} breathing events were found. Even "
            "with none in the rest of the time, that is at least {rate:.0f} an hour.",
            count=event_count,
            rate=(metrics.at_least_per_hour or 0) // 1,
        )
    if metrics.effort and metrics.effort.pauses_per_hour is not None:
        return Message(
            "The belt saw the effort to breathe pause {rate:.1f} times an hour over {time}. "
            "That is only one kind of event, so it gives no grade.",
            rate=metrics.effort.pauses_per_hour,
            time=duration(metrics.effort.scored_s),
        )
    if event_count:
        return Message(
            "Breathing events found in {time}: {count}. That is too little time for a figure "
            "per hour, but it is worth showing to a doctor.",
            time=duration(metrics.scored_s or metrics.recording_s),
            count=event_count,
        )
    return Message(
        "There is no figure for this night. That is neither a normal result nor an abnormal one."
    )


def range_basis(metrics: Metrics) -> Message:
    """Say which share the range holds, for whom, and on what data."""
    if metrics.by_paper:
        return Message("The paper's model counts one for each window that it calls positive.")
    sources = [key for key, sensor in metrics.sensors.items() if sensor.scored_s]
    if measuring(sources, "airflow", "oxygen") == ["spo2"]:
        data = Message("It was set on recorded hospital nights, few of them mild or moderate.")
    elif "sound" in sources:
        data = Message("With sound, it has been checked only on assembled nights.")
    else:
        data = Message("With airflow, it has been checked on only five recorded nights.")
    return Message("{aim} {data}", aim=RANGE_AIM, data=data)


# How far to trust a result, and what to do next, in plain words.

Stored = Mapping[str, Any]  # a summary.json, as the pages over several nights hold them

# Low oxygen needs a doctor's eye even without events, as in lung disease or hypoventilation.
LOW_OXYGEN_T90_S = 30 * 60
LOW_OXYGEN_MEAN = 90.0
MOSTLY_CENTRAL = 0.5
REASONS_SHOWN = 3

NEXT_STEPS = {
    None: (
        Message("Follow the notes here, and record another night."),
        Message("If you are sleepy by day or stop breathing at night, see a doctor anyway."),
    ),
    "normal": (
        Message(
            "If you are sleepy by day, snore loudly or have been seen to stop breathing, "
            "see a doctor despite this result."
        ),
        Message("Record two or three more nights, since nights differ."),
    ),
    "mild": (
        Message(
            "Show this report to a doctor, above all if you are sleepy by day or have "
            "high blood pressure or heart disease."
        ),
        Message("Record two or three more nights, since nights differ."),
    ),
    "moderate": (
        Message("Show this report to a doctor and ask about a sleep study."),
        Message("Do not drive or use machines when you are sleepy."),
    ),
    "severe": (
        Message("See a doctor soon. Bring this report and ask about a sleep study."),
        Message("Do not drive or use machines when you are sleepy."),
    ),
}


@dataclass(frozen=True)
class Trust:
    """How far to trust a grade, and why. One night at home is never rated above "fair"."""

    level: Message
    reasons: Sequence[Message]


def interval(metrics: Metrics | Stored) -> tuple[int, int] | None:
    """Return the graded index's interval, widened to whole numbers."""
    bounds = read_metrics(metrics).interval
    return (math.floor(bounds[0]), math.ceil(bounds[1])) if bounds else None


def trust(metrics: Metrics) -> Trust | None:
    """Rate how far the grade can be trusted; None without a grade."""
    if metrics.severity is None or metrics.interval is None:
        return None
    sources = {name for name, sensor in metrics.sensors.items() if sensor.scored_s}
    doubts = _doubts(metrics, sources)
    reasons = [*doubts, _basis(sources, staged=metrics.ahi is not None)]
    if doubts or metrics.screen == "unclear":
        return Trust(Message("Limited"), reasons)
    # A warning may be slight or may undo the figure, and only its words tell which.
    if metrics.warnings:
        return Trust(Message("Read the notes below first"), reasons)
    return Trust(Message("Fair, for a home test"), reasons)


def _basis(sources: set[str], staged: bool) -> Message:
    """Name the main limit of the sensors that were scored."""
    if not measuring(sources, "airflow"):
        return Message(
            "Events are inferred from blood oxygen, so those that hardly lower it are missed. "
            "Laboratories differ, and more often find a higher figure than a lower one."
        )
    if measuring(sources, "airflow", "oxygen") == ["sound"]:
        return Message("With sound alone, quiet breathing and shallow breaths are hard to judge.")
    if staged:
        return Message("Time awake was left out, but events that end only in arousal are missed.")
    return Message("Breathing was measured, but not sleep: time awake lowers the figure.")


def model_doubts(metrics: Metrics | Stored) -> list[Message]:
    """Return what a reader must be told wherever a sound model had a say."""
    if read_metrics(metrics).by_paper:
        return [PAPER_BASELINE]
    return [
        NOT_VALIDATED
        if not model.trained_on.validated
        else Message("The sound model may do worse on other people, rooms and microphones.")
        for model in read_metrics(metrics).models
        if model.kind == "sound"
    ]


def _doubts(metrics: Metrics, sources: set[str]) -> list[Message]:
    """Return what makes this result weaker than a usual one."""
    doubts = model_doubts(metrics) if "sound" in sources else []
    counting = [model for model in metrics.models if model.kind in sources]
    if any(model.trained_on.data == "simulated" for model in counting):
        doubts.append(Message("A model used here learned only from simulated data."))
    return doubts + length_warnings(metrics.scored_s)


def first_step(pooled: Pooled, summaries: Sequence[Stored]) -> Message:
    """Return the first advice for a person's nights. One night of low oxygen overrules it."""
    lowest = max(map(read_metrics, summaries), key=lambda night: night.spo2.t90_s or 0)
    overall = replace(lowest, severity=pooled.severity, screen=pooled.screen)
    return next_steps(replace(overall, on_cpap=pooled.on_cpap))[0]


def next_steps(metrics: Metrics | Stored) -> list[Message]:
    """Return the advice for the night, the most pressing first."""
    metrics = read_metrics(metrics)
    grade = metrics.severity
    if metrics.screen == "positive" and grade != "severe":  # whatever the count, or without one
        grade = "moderate"
    first, *others = NEXT_STEPS[grade]
    if metrics.on_cpap and grade is not None:
        first = Message("Keep using CPAP, and show this report to the doctor who looks after it.")
    # The page stresses the first step, which must not be reassuring when oxygen was low.
    referred = grade in ("moderate", "severe")
    opening = [first, *low_oxygen(metrics)] if referred else [*low_oxygen(metrics), first]
    return [*opening, *_central_pattern(metrics), *others]


def low_oxygen(metrics: Metrics) -> list[Message]:
    """Return the advice for a night of low oxygen; none for another."""
    mean, t90_s = metrics.spo2.mean, metrics.spo2.t90_s or 0
    if mean is None or (t90_s < LOW_OXYGEN_T90_S and mean >= LOW_OXYGEN_MEAN):
        return []
    return [
        Message(
            "Blood oxygen was under 90% for {time}. Tell a doctor, whatever the number of events.",
            time=duration(t90_s),
        )
    ]


def _central_pattern(metrics: Metrics) -> list[Message]:
    raised = metrics.severity not in (None, "normal")
    mostly_central = raised and (metrics.central_share or 0) >= MOSTLY_CENTRAL
    if not (mostly_central or (metrics.cheyne_stokes and metrics.cheyne_stokes.present)):
        return []
    return [Message("Tell the doctor that many events looked central: those have other causes.")]


def lost_time(unscorable: Sequence[Span]) -> list[tuple[Text, Text]]:
    """Return the main reasons why time could not be scored, each with how long it held."""
    seconds: Counter[Text] = Counter()
    for span in unscorable:
        seconds[span.label] += round(span.end_s - span.start_s)
    longest = seconds.most_common(REASONS_SHOWN)
    return [(why, duration(lost_s)) for why, lost_s in longest if lost_s >= 60]


# What the result rests on: the rules applied and what each model learned from.

Entry = tuple[Message, Message]

MODEL_NAMES = {
    "sound": Message("Sound model"),
    "paper": Message("The paper's baseline model"),
    "spo2": Message("Oximeter model"),
    "typing": Message("Apnea type model"),
    "decision": Message("Decision model"),
}
SHIPPED_NAMES = {
    "shipped sound": Message("shipped sound"),
    "shipped spo2": Message("shipped spo2"),
    "shipped typing": Message("shipped typing"),
    "shipped decision": Message("shipped decision"),
}
DATA_KINDS = {
    "recorded": Message("recorded"),
    "assembled": Message("assembled"),
    "simulated": Message("simulated"),
}
LABEL_KINDS = {
    "experts": Message("labelled by experts"),
    "desaturations": Message("labelled from dips in blood oxygen"),
    "user": Message("labelled by the user"),
    "desaturations and user": Message("labelled from dips in blood oxygen and by the user"),
    "construction": Message("with events known by construction"),
}
ANSWER_RULE = (
    Message("Answer"),
    Message(
        "From the count, the time scored and what these sensors can miss, one model estimates a "
        "laboratory's index. The range and the answer are both read from it."
    ),
)


def rules(metrics: Metrics) -> list[Entry]:
    """Return the rules behind this night's result, and no others."""
    sensors = metrics.sensors.keys()
    entries = [] if metrics.by_paper else [_index_rule(metrics), ANSWER_RULE]
    entries += _event_rules(metrics)
    if "effort" in sensors and sensors & {"flow", "sound"}:
        types = Message(
            "Obstructive: effort throughout. Central: none throughout. Mixed: none at first."
        )
        periodic = Message(
            "3 or more central events in a row, waxing and waning, with a cycle of 40 s or more; "
            "5 or more an hour over 2 hours."
        )
        entries += [(Message("Type"), types), (Message("Cheyne-Stokes breathing"), periodic)]
    elif "effort" in sensors:
        entries.append((Message("Central"), Message("No effort on the belt for at least 10 s.")))
        if "spo2" in sensors:
            mixed = Message("No effort at first, then weak efforts until the recovery breaths.")
            entries.append((Message("Mixed"), mixed))
    if "spo2" in sensors:
        dip = Message("A fall from baseline to nadir, of any shape.")
        entries.append((Message("Dip in blood oxygen"), dip))
    return entries


def _index_rule(metrics: Metrics) -> Entry:
    grades = Message("Under 5 is normal; mild from 5, moderate from 15, severe from 30.")
    if metrics.ahi is not None:
        ahi = Message(
            "Events per hour of scored sleep, with its likely range. Events in wake are left out. "
            "{grades}",
            grades=grades,
        )
        return Message("Index (AHI)"), ahi
    rei = Message(
        "Events per hour of scored recording, with its likely range. It estimates the AHI and "
        "tends to be lower. {grades}",
        grades=grades,
    )
    return Message("Index (REI)"), rei


def _event_rules(metrics: Metrics) -> list[Entry]:
    sensors, drop = metrics.sensors, metrics.rules.hypopnea_drop
    entries = []
    if "flow" in sensors:
        apnea = Message("Airflow down by 90% or more for at least 10 s (AASM).")
        alone = Message("Airflow down by half or more for at least 10 s, if long or recurring.")
        confirmed = Message(
            "Airflow or belt down by 30% or more for at least 10 s, then a dip of {drop:g} points "
            "in SpO2 (AASM). Arousals are not seen.",
            drop=drop,
        )
        hypopnea = confirmed if "spo2" in sensors else alone
        entries += [(Message("Apnea"), apnea), (Message("Hypopnea"), hypopnea)]
    elif metrics.by_paper:
        window = Message("A window of sound that the paper's baseline model calls positive.")
        entries.append((Message("Apnea"), window))
    elif "sound" in sensors:
        apnea = Message("No breath sounds for at least 10 s, as judged by the sound model.")
        hypopnea = _heard_hypopnea(drop if "spo2" in sensors else None)
        entries += [(Message("Apnea"), apnea), (Message("Hypopnea"), hypopnea)]
    if "spo2" in sensors:
        inferred = Message(
            "An apnea or hypopnea, inferred from a dip in SpO2 and the pattern around it."
        )
        entries.append((Message("Event"), inferred))
    return entries


def _heard_hypopnea(drop: int | None) -> Message:
    if drop is None:
        return Message("Weaker breath sounds for at least 10 s.")
    rule = Message(
        "Weaker breath sounds for at least 10 s, then a dip of {drop:g} points in SpO2. "
        "Arousals are not seen.",
        drop=drop,
    )
    if drop > 3:
        return rule
    return Message("{rule} One without a dip counts if confirmed events lie near it.", rule=rule)


def models(metrics: Metrics | Stored) -> list[Entry]:
    """Return each model used, and what it was trained on."""
    metrics = read_metrics(metrics)
    deciding = [metrics.decision] if metrics.decision else []
    return [
        (
            Message(
                "{what} ({which})",
                what=MODEL_NAMES[model.kind],
                which=SHIPPED_NAMES.get(model.name, model.name),
            ),
            _training(model.trained_on),
        )
        for model in [*metrics.models, *(one for one in deciding if one not in metrics.models)]
    ]


def _training(trained_on: TrainedOn) -> Message:
    return Message(
        "Trained on {data} data, {labels} (nights: {nights}, people: {people}). {about}.",
        data=DATA_KINDS.get(trained_on.data, trained_on.data),
        labels=LABEL_KINDS.get(trained_on.labels, trained_on.labels),
        nights=trained_on.nights,
        people=trained_on.people,
        about=_looked_up(trained_on.description.rstrip(".")),
    )


def _looked_up(text: str) -> Message:
    """Make free text a template, so that the shipped models' descriptions are translated."""
    return Message(text.replace("{", "{{").replace("}", "}}"))
