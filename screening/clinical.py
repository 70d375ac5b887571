"""The AASM's scoring rules for adults: what makes an event, the index, and its severity."""

APNEA_FALL, HYPOPNEA_FALL = 0.9, 0.3  # of airflow, as shares of the baseline
SEVERITIES = {"severe": 30.0, "moderate": 15.0, "mild": 5.0, "normal": 0.0}  # from, per hour
CUTOFFS = tuple(sorted(int(lowest) for lowest in SEVERITIES.values() if lowest))
SCREEN_CUTOFF = 15  # screening asks whether a laboratory would find so many events an hour
WEAK_UNDER_S = 4 * 3600  # the AASM's least for a home test
LEAST_S = 30 * 60  # of valid signal, for any rate per hour


def per_hour(count: int, scored_s: float) -> float | None:
    """Return the count per hour, or None under 30 minutes of valid signal."""
    return round(count * 3600 / scored_s, 1) if scored_s >= LEAST_S else None


def severity_of(events_per_hour: float | None) -> str | None:
    """Return the grade of an AHI, or of its estimate per hour of recording."""
    if events_per_hour is None:
        return None
    return next(name for name, lowest in SEVERITIES.items() if events_per_hour >= lowest)


def far_apart(first: float, second: float) -> bool:
    """Tell whether two indices differ by more than chance and the sensors' nature explain."""
    return abs(first - second) > max(5.0, 0.35 * max(first, second))
