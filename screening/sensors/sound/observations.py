"""Offer a sound model's candidate events to the night's decision."""

from collections.abc import Iterable

from screening.sensors.finding import Observation, log_odds
from screening.values import Event

# A candidate's log odds are counted from here, a probability of 5%. Fainter ones are not offered.
FAINTEST_LOG_ODDS = -3.0


def observations_of(candidates: Iterable[Event]) -> tuple[Observation, ...]:
    """Return the candidates with their one feature: how likely the sound model finds them."""
    above = ((each, log_odds(each.confidence) - FAINTEST_LOG_ODDS) for each in candidates)
    return tuple(
        Observation(**vars(each), features={"sound_log_odds": odds})
        for each, odds in above
        if odds > 0
    )
