"""A night's report as one self-contained page."""

from datetime import date, datetime, timedelta

from screening.messages import Message
from screening.report import answer, basis, scale, verdict, words
from screening.report.render import render
from screening.report.tables import tables
from screening.report.timeline import timeline
from screening.scoring.cautions import ON_CPAP
from screening.scoring.result import ScoredNight
from screening.values import Night


def night_page(
    scored: ScoredNight,
    *,
    language: str,
    listen: bool,
    sleeper: str = "",
    study_id: str = "",
    for_page: bool = False,
) -> bytes:
    """Return report.html. With `listen`, it holds clips of the night's sound.

    With `for_page`, it names the local page's controls instead of flags.
    """
    metrics, trust = scored.metrics, verdict.trust(scored.metrics)
    alerts = [*scored.no_grade, *([ON_CPAP] if metrics.on_cpap else [])]
    said = [*alerts, *(trust.reasons if trust else ())]
    return render(
        "night.html",
        language,
        for_page=for_page,
        words=words,
        scale=scale,
        sleeper=sleeper,
        study_id=study_id,
        metrics=metrics,
        when=_when(scored.night, metrics.recording_s),
        sensors=words.sensor_names(metrics.sensors),
        headline=answer.headline(metrics),
        advice=scored.advice,
        range_basis=answer.range_basis(metrics),
        alerts=alerts,
        problems=scored.problems,
        grounds=answer.grounds(metrics, len(scored.events)),
        interval=verdict.interval(metrics),
        scored_share=min(metrics.scored_s / metrics.recording_s, 1) if metrics.recording_s else 0,
        lost_time=verdict.lost_time(scored.unscorable),
        trust=trust,
        next_steps=verdict.next_steps(metrics),
        warnings=[n for n in scored.warnings if n not in said and not _is_problem(n, scored)],
        timeline=timeline(scored, listen=listen),
        tables=tables(metrics, scored.events),
        rules=basis.rules(metrics),
        models=basis.models(metrics),
        files=list(dict.fromkeys(name for names in metrics.files.values() for name in names)),
        assumptions=scored.assumptions,
    )


def _is_problem(warning: Message, scored: ScoredNight) -> bool:
    """Tell whether a warning only repeats a problem, or its remedy, from under the headline."""
    text = str(warning)
    return any(str(each.remedy) in text or str(each.cause) == text for each in scored.problems)


def _when(night: Night, recording_s: float) -> Message:
    length = timedelta(seconds=recording_s)
    if night.start is not None:
        end = night.start + length
        return Message(
            "{start} to {end}",
            start=words.date_and_time(night.start),
            end=f"{end:%H:%M}" if recording_s < 24 * 3600 else words.date_and_time(end),
        )
    if night.start_time is None:
        return Message("Date and time not recorded")
    start = datetime.combine(date(2000, 1, 1), night.start_time)
    return Message(
        "{start} to {end}, date not recorded", start=f"{start:%H:%M}", end=f"{start + length:%H:%M}"
    )
