"""A night's report as one self-contained page."""

from datetime import timedelta

from screening.messages import Message
from screening.report import basis, scale, verdict, words
from screening.report.render import render
from screening.report.tables import tables
from screening.report.timeline import timeline
from screening.scoring.result import NightResult
from screening.values import Night


def night_page(result: NightResult, *, language: str, listen: bool) -> bytes:
    summary, detail = result.summary, result._detail
    recording_s, trust = summary["recording_s"], verdict.trust(summary)
    return render(
        "night.html",
        language,
        words=words,
        scale=scale,
        summary=summary,
        when=_when(detail.night, recording_s),
        sensors=words.sensor_names(summary["sensors"]),
        headline=verdict.headline(summary),
        lead=verdict.lead(summary),
        interval=verdict.interval(summary),
        scored_share=min(summary["scored_s"] / recording_s, 1) if recording_s else 0,
        lost_time=verdict.lost_time(detail.unscorable),
        trust=trust,
        next_steps=verdict.next_steps(summary),
        warnings=[note for note in detail.warnings if not (trust and note in trust.reasons)],
        timeline=timeline(result, listen=listen),
        tables=tables(summary, detail.events),
        rules=basis.rules(summary),
        models=basis.models(summary),
        files=list(dict.fromkeys(name for names in summary["files"].values() for name in names)),
        assumptions=detail.assumptions,
    )


def _when(night: Night, recording_s: float) -> Message:
    if night.start is None:
        return Message("Date and time not recorded")
    end = night.start + timedelta(seconds=recording_s)
    return Message(
        "{start} to {end}",
        start=words.date_and_time(night.start),
        end=f"{end:%H:%M}" if recording_s < 24 * 3600 else words.date_and_time(end),
    )
