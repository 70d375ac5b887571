"""Store what each sensor shows of a labelled night, which the decision is fitted on."""

from collections.abc import Mapping
from dataclasses import astuple, replace
from typing import Any

from screening.sensors.finding import Finding, Observation
from screening.training.data.labels import covered, spans_in
from screening.values import Desaturation


def dump_findings(findings: Mapping[str, Finding]) -> dict[str, Any]:
    return {
        key: {
            "seconds": len(finding.scorable),
            "scorable": spans_in(finding.scorable),
            "impaired": finding.impaired,
            "observations": list(map(_dump, finding.observations)),
        }
        for key, finding in findings.items()
    }


def parse_findings(stored: Mapping[str, Any]) -> dict[str, Finding]:
    return {
        key: Finding(
            key,
            covered(own["scorable"], own["seconds"]),
            tuple(_parse(*row) for row in own["observations"]),
            impaired=own["impaired"],
        )
        for key, own in stored.items()
    }


def _dump(seen: Observation) -> tuple[Any, ...]:
    event = seen.onset_s, seen.duration_s, seen.type, seen.confidence
    return event, dict(seen.features), seen.dip and astuple(seen.dip)


def _parse(event: list[Any], features: dict[str, float], dip: list[float] | None) -> Observation:
    bare = Observation(*event)
    return replace(bare, features=features, dip=Desaturation(*dip) if dip else None)
