"""The answer to the screening question in plain words, for one night or several.

A chance is never shown as a percentage: too few recorded nights stand behind it for that.
"""

from screening.messages import Message
from screening.report.words import duration
from screening.scoring.advice import PAPER_BASELINE
from screening.scoring.metrics import Metrics
from screening.scoring.pooled import Pooled
from screening.scoring.sensors import measuring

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
