"""The night's decision as stored numbers: the weights of the evidence, and the error model."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd

from screening.models.file import Model, shipped_model, stored_number
from screening.values import Floats

DECISION_KEY = "decision"  # in a model's parameters
# What a stretch of the night rests on. "confirmed" is SpO2 with airflow or sound that agrees.
Basis = Literal["confirmed", "oximeter", "microphone", "airflow", "uncertain"]


@dataclass(frozen=True)
class Error:
    """How a laboratory's index relates to ours on one basis. All rates are events per hour."""

    unseen: float  # the laboratory's mean where nothing is found
    per_event: float  # its events for one found an hour
    power: float  # under 1, since few found events stand for many more, and many do not
    per_hypopnea: float  # further ones for each hypopnea found
    per_doubtful: float  # for each event that the rejected candidates are expected to hold
    sd_least: float  # the standard deviation at a mean of 0
    sd_most: float  # the one that it approaches
    sd_rise: float  # the mean at which it has come 63% of the way

    def mean(self, events: float, hypopneas: float, doubtful: float) -> float:
        seen = self.per_event * events**self.power + self.per_hypopnea * hypopneas
        return float(self.unseen + seen + self.per_doubtful * doubtful)

    def sd(self, mean: float) -> float:
        return self.sd_most - (self.sd_most - self.sd_least) * math.exp(-mean / self.sd_rise)


@dataclass(frozen=True)
class AnswerRule:
    """How the distribution of a laboratory's index becomes an answer."""

    positive_from: float  # the chance of 15 or more an hour
    negative_up_to: float
    clustering: float  # the variance of an event count over its mean, since events come in bouts
    short_share: float  # of the time by which a night falls short of 4 h, that is uncertain
    agreement_per_hour: float  # sensors are taken to agree on so many events beside those found
    disputed_share: float  # of the events that one sensor alone would add, that are real
    lasting_share: float  # of the error's variance, that is the same on each of a person's nights


@dataclass(frozen=True)
class Decision:
    """A logistic regression over candidate events, and the error of the index that it gives."""

    intercept: float
    weights: Mapping[str, float]  # log odds for each unit of a feature
    offsets: Mapping[str, float]  # log odds for a set of valid sensors, such as "flow+spo2"
    errors: Mapping[Basis, Error]
    answer: AnswerRule

    def log_odds(self, table: pd.DataFrame) -> Floats:
        """Return each candidate's log odds of being an event. A gap in a feature adds nothing."""
        features = table.reindex(columns=list(self.weights)).fillna(0).to_numpy(float)
        offsets = np.array([self.offsets.get(sensors, 0.0) for sensors in table.sensors])
        return np.asarray(self.intercept + features @ list(self.weights.values()) + offsets)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Read and check the stored form. Use within `Model.checking`."""
        errors = {basis: _numbers(Error, stored["errors"][basis]) for basis in get_args(Basis)}
        answer = _numbers(AnswerRule, stored["answer"])
        if any(min(e.unseen, e.sd_least, e.sd_most, e.sd_rise) <= 0 for e in errors.values()):
            raise ValueError("an error is given as none")
        if any(error.power > 2 for error in errors.values()):
            raise ValueError("an error grows without bound")
        shares = answer.lasting_share, answer.short_share
        ordered = answer.negative_up_to < answer.positive_from <= 1 and max(shares) <= 1
        if not ordered or not answer.agreement_per_hour:
            raise ValueError("the answer's limits are impossible")
        weights, offsets = (
            {name: _signed(value) for name, value in stored[part].items()}
            for part in ("weights", "offsets")
        )
        return cls(_signed(stored["intercept"]), weights, offsets, errors, answer)


def _numbers(kind: Any, stored: Mapping[str, Any]) -> Any:
    return kind(**{part.name: stored_number(stored[part.name], 1000) for part in fields(kind)})


def _signed(value: Any) -> float:
    return math.copysign(stored_number(abs(value), 1000), value)


def stored_decision(model: Model) -> Decision:
    """Return the decision that a model holds, or raise a `ScreeningError` if it is unfit."""
    with model.checking():
        return Decision.from_json(model.parameters[DECISION_KEY])


def deciding_model(given: Iterable[Model]) -> Model:
    """Return the first given model that holds a decision, by kind, or else the shipped one."""
    holding = {m.kind: m for m in given if m.kind == "decision" or DECISION_KEY in m.parameters}
    first = next((holding[kind] for kind in ("decision", "spo2", "sound") if kind in holding), None)
    return first or shipped_model("decision")
