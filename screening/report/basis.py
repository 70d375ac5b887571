"""What the result rests on: the rules applied and what each model learned from."""

from screening.messages import Message
from screening.models.model import TrainedOn
from screening.report.verdict import Stored
from screening.scoring.metrics import Metrics, read_metrics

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
