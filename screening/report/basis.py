"""What the figures rest on: the rules applied and what each model learned from."""

from screening.messages import Message
from screening.report.verdict import Summary

Entry = tuple[Message, Message]

MODEL_NAMES = {
    "sound": Message("Sound model"),
    "spo2": Message("Oximeter model"),
    "typing": Message("Apnea type model"),
}
DATA_KINDS = {
    "recorded": Message("recorded"),
    "assembled": Message("assembled"),
    "simulated": Message("simulated"),
}
LABEL_KINDS = {
    "experts": Message("labelled by experts"),
    "desaturations": Message("labelled from dips in blood oxygen"),
    "construction": Message("with events known by construction"),
}


def rules(summary: Summary) -> list[Entry]:
    """The rules behind this night's figures, and no others."""
    sensors = summary["sensors"].keys()
    index = Message(
        "Events per hour of scored recording, with a 95% interval. It estimates the AHI and "
        "tends to be lower. Under 5 is normal; mild from 5, moderate from 15, severe from 30."
    )
    entries = [(Message("Index (REI)"), index), *_event_rules(summary)]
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
        entries.append((Message("Dip in blood oxygen"), _dip_rule(summary["rules"]["recovery"])))
    return entries


def _event_rules(summary: Summary) -> list[Entry]:
    sensors, drop = summary["sensors"], summary["rules"]["hypopnea_drop"]
    if "flow" in sensors:
        apnea = Message("Airflow down by 90% or more for at least 10 s.")
        alone = Message("Airflow down by half or more for at least 10 s.")
        confirmed = Message(
            "Airflow down by 30% or more for at least 10 s, then a dip of {drop:g} points in SpO2. "
            "Arousals are not seen.",
            drop=drop,
        )
    elif "sound" in sensors:
        apnea = Message("No breath sounds for at least 10 s, as judged by the sound model.")
        alone = Message("Weaker breath sounds for at least 10 s.")
        confirmed = Message(
            "Weaker breath sounds for at least 10 s, then a dip of {drop:g} points in SpO2. "
            "Arousals are not seen.",
            drop=drop,
        )
        if drop == 3:
            confirmed = Message(
                "{rule} One without a dip counts if dips confirm enough of the night's events.",
                rule=confirmed,
            )
    elif "spo2" in sensors:
        inferred = Message("An apnea or hypopnea that the model infers from the course of SpO2.")
        return [(Message("Event"), inferred)]
    else:
        return []
    hypopnea = confirmed if "spo2" in sensors else alone
    return [(Message("Apnea"), apnea), (Message("Hypopnea"), hypopnea)]


def _dip_rule(recovery: str) -> Message:
    if recovery == "return":
        return Message("SpO2, averaged over 10 s, falls for 8 to 120 s and returns to its level.")
    return Message("SpO2, averaged over 10 s, falls for 8 to 120 s and rises as much within 20 s.")


def models(summary: Summary) -> list[Entry]:
    """Each model used, and what it was trained on."""
    return [(_model_name(model), _training(model["trained_on"])) for model in summary["models"]]


def _model_name(model: Summary) -> Message:
    return Message("{what} ({which})", what=MODEL_NAMES[model["kind"]], which=model["name"])


def _training(trained_on: Summary) -> Message:
    return Message(
        "Trained on {data} data, {labels} (nights: {nights}, people: {people}). {about}.",
        data=DATA_KINDS.get(trained_on["data"], trained_on["data"]),
        labels=LABEL_KINDS.get(trained_on["labels"], trained_on["labels"]),
        nights=trained_on["nights"],
        people=trained_on["people"],
        about=_looked_up(trained_on["description"].rstrip(".")),
    )


def _looked_up(text: str) -> Message:
    """Free text as a template, so that the shipped models' descriptions are translated."""
    return Message(text.replace("{", "{{").replace("}", "}}"))
