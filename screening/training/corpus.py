"""From nights to training data: label each one, then read its sound once and store the result."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import numpy as np
import pandas as pd

from screening.cohort.cache import Record, file_digest, from_arrays, to_arrays
from screening.cohort.parallel import Workers
from screening.errors import ScreeningError
from screening.io.atomic import write_errors, write_file
from screening.io.cohorts.entry import NightEntry
from screening.scoring.derive import derive_signals
from screening.sensors.finding import Finding, Observation
from screening.sensors.respiration.belts import BELTS
from screening.sensors.sound.frames import Frames
from screening.training.labels import (
    AlignedNight,
    LabelRule,
    Labels,
    align_night,
    covered,
    fallback_notes,
    label_night,
    load_for_labels,
    spans_in,
)
from screening.training.recipe import Experiment, Recipe
from screening.values import DataKind, Desaturation, Night, Signal

if TYPE_CHECKING:  # the experiments import scikit-learn, which labelling need not wait for
    from screening.training.paper import Windows


# What a set of labels is for. `odi` trains the sound model on desaturations, and `test` tests it.
Purpose = Experiment | Literal["odi", "test"]
LabelSets = dict[Purpose, Labels]
DECIDING = ("default", "spo2")  # their models also hold a decision, where experts' labels allow one

STORE_VERSION = 4


@dataclass(frozen=True)
class PreparedNight:
    """A night's folder of arrays. They are mapped, so a cohort is never in memory whole."""

    folder: Path
    person: str
    night: str
    data: DataKind
    digests: tuple[str, ...]  # of the recordings
    labels: LabelSets  # on the axis of the arrays
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"{self.person}/{self.night}"

    def labelled_by(self, purpose: Purpose) -> Self:
        """Return the night with only these labels, as those of its sound."""
        return replace(self, labels={"default": self.labels[purpose]})

    def frames(self) -> Frames:
        return self._record("frames", Frames)

    def windows(self) -> "Windows":
        from screening.training.paper import Windows

        return self._record("windows", Windows)

    def spo2(self) -> Signal:
        return self._record("spo2", Signal)

    def findings(self) -> dict[str, Finding]:
        return _parse_findings(read_stored(self.folder / "findings.json"))

    def typing(self) -> pd.DataFrame:
        """Return the typed apneas as training sees them, with moved edges and hidden sensors."""
        return self._table("typing.csv")

    def apneas(self) -> pd.DataFrame:
        """Return the typed apneas as they were labelled."""
        return self._table("apneas.csv")

    def _table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / name).assign(person=self.person, night=self.night)

    def _record(self, prefix: str, kind: type[Record]) -> Record:
        paths = {path.name.split(".")[1]: path for path in self.folder.glob(f"{prefix}.*.npy")}
        arrays = {name: np.load(path, "r", allow_pickle=False) for name, path in paths.items()}
        return from_arrays(kind, {name: np.asarray(array) for name, array in arrays.items()})


def typing_rows(nights: Sequence[PreparedNight]) -> pd.DataFrame:
    """Join the nights' tables of typed apneas."""
    tables = [night.typing() for night in nights if "typing" in night.labels]
    tables = [table for table in tables if len(table)]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["type"])


def label_nights(
    entries: Sequence[NightEntry], experiments: Sequence[Experiment], recipe: Recipe, on: Workers
) -> dict[str, LabelSets]:
    """Label each night for each experiment that it has the sensors for. No sound is decoded."""
    if experiments[0] in DECIDING:
        experiments = [*experiments, "decision"]
    rules: dict[Purpose, LabelRule] = dict.fromkeys(experiments, recipe.labels)
    return _label_each(entries, rules, experiments[0], recipe, on)


def label_for_all(
    entries: Sequence[NightEntry], recipe: Recipe, test_rule: LabelRule, on: Workers
) -> dict[str, LabelSets]:
    """Label each night for every purpose that its sensors allow, and keep it if there is any."""
    rules: dict[Purpose, LabelRule] = dict.fromkeys(get_args(Experiment), recipe.labels)
    rules |= {"odi": replace(recipe.labels, source="desaturations"), "test": test_rule}
    return _label_each(entries, rules, None, recipe, on)


def _label_each(
    entries: Sequence[NightEntry],
    rules: Mapping[Purpose, LabelRule],
    needed: Purpose | None,
    recipe: Recipe,
    on: Workers,
) -> dict[str, LabelSets]:
    """Label the nights, leave out those that lack the `needed` labels, and warn of fallbacks."""
    label = partial(_label, rules=rules, needed=needed, recipe=recipe)
    found = dict(on.each("Labelling nights", label, [(entry.name, entry) for entry in entries]))
    if (main := needed or "default") != "paper":  # which learns from desaturations by design
        sources = {name: own[main].sources for name, own in found.items() if main in own}
        for note in fallback_notes(sources, recipe.labels):
            on.warn(note)
    return found


def _label(
    entry: NightEntry, rules: Mapping[Purpose, LabelRule], needed: Purpose | None, recipe: Recipe
) -> tuple[str, LabelSets]:
    night = derive_signals(load_for_labels(entry, recipe.inputs))
    found, errors = {}, {}
    for purpose, rule in rules.items():
        try:
            timed = purpose not in ("spo2", "decision")
            own = _rule(entry, night, purpose, rule)
            found[purpose] = label_night(entry, night, own, timed=timed)
        except ScreeningError as error:
            errors[purpose] = error
    if needed in errors:
        raise errors[needed]
    if not found:  # without sound, only the experts' labels could have served
        raise errors["default" if night.sound else "spo2" if "spo2" in night.names else "decision"]
    return entry.name, found


def _rule(entry: NightEntry, night: Night, experiment: Purpose, rule: LabelRule) -> LabelRule:
    if experiment == "typing":
        if not {*BELTS, "magnet"} & night.signals.keys():
            raise ScreeningError(entry.name, "has no effort belt", "Typing is learned from one.")
        return replace(rule, source="experts")
    if experiment == "decision":
        if rule.source not in ("auto", "experts"):
            cause = f"is to be labelled from {rule.source}"
            raise ScreeningError(entry.name, cause, "The decision learns only from experts.")
        return replace(rule, source="experts")
    if experiment == "spo2":
        if "spo2" not in night.signals:
            raise ScreeningError(entry.name, "has no SpO2", "This model is learned from it.")
        return replace(rule, source="experts")  # never from SpO2 itself
    if not night.sound:
        raise ScreeningError(entry.name, "has no sound", "This model is learned from a microphone.")
    as_in_paper = experiment == "paper" and rule.source == "auto" and "spo2" in night.signals
    return replace(rule, source="desaturations") if as_in_paper else rule


def prepare_nights(
    entries: Sequence[NightEntry],
    labels: dict[str, LabelSets],
    recipe: Recipe,
    on: Workers,
    folder: Path,
) -> list[PreparedNight]:
    """Check each labelled night's clocks, and store under `folder` what its experiments need."""
    events = sum(len(own["paper"].events) for own in labels.values() if "paper" in own)
    share = min(1.0, recipe.paper.at_most / 2 / max(events, 1))
    prepare = partial(_prepare, recipe=recipe, paper_share=share, cache_dir=on.cache_dir)
    items = [
        (entry.name, (entry, labels[entry.name], folder.absolute() / f"{number:04}"))
        for number, entry in enumerate(entries)
        if entry.name in labels
    ]
    nights = [_load(path) for path in on.each("Reading sound", prepare, items)]
    for night in nights:
        for note in night.notes:
            on.warn(f"{night.name}: {note}")
    return nights


def _prepare(
    item: tuple[NightEntry, LabelSets, Path], recipe: Recipe, paper_share: float, cache_dir: Path
) -> Path:
    from screening.training.apnea_type import TypingNight, apnea_table, typing_table
    from screening.training.paper import cut_windows

    entry, given, folder = item
    digests = [file_digest(path, cache_dir) for path in entry.files]
    night = entry.load(recipe.inputs)
    if "spo2" in given and given.keys() <= {"spo2", "decision"}:  # no sound need be decoded
        night = replace(night, sound=())
    aligned = align_night(entry, night, cache_dir, check=recipe.align)
    labels = _aligned_labels(aligned, given)
    with write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if labels.keys() & {"default", "odi", "test"}:
            _save_arrays(folder, "frames", aligned.frames(recipe.sound))
        if "paper" in labels:
            rng = np.random.default_rng([recipe.seed, int(digests[0], 16)])
            how = recipe.sound, recipe.paper, paper_share, rng
            _save_arrays(folder, "windows", cut_windows(labels["paper"], aligned.night.sound, *how))
        if "spo2" in labels:
            _save_arrays(folder, "spo2", aligned.night.signals["spo2"])
        if "decision" in labels:
            write_stored(folder / "findings.json", _dump_findings(aligned.prepared.findings))
        if "typing" in labels:
            events = labels["typing"].events
            typed = TypingNight(
                entry.person, entry.night, aligned.night, events, aligned.sound_level
            )
            tables = {"typing": typing_table(typed, seed=recipe.seed), "apneas": apnea_table(typed)}
            for name, table in tables.items():
                table.assign(person="", night="").to_csv(folder / f"{name}.csv", index=False)
    about = {"person": entry.person, "night": entry.night, "data": entry.data, "digests": digests}
    notes = list(dict.fromkeys([*aligned.notes, *map(str, night.passed_over)]))
    write_stored(folder / "night.json", about | {"labels": dump_labels(labels), "notes": notes})
    return folder


def _aligned_labels(aligned: AlignedNight, given: LabelSets) -> LabelSets:
    """Align each experiment's labels. A night keeps those that can be aligned."""
    kept, errors = {}, {}
    for experiment, labels in given.items():
        try:
            kept[experiment] = aligned.align_labels(labels, for_training=experiment != "test")
        except ScreeningError as error:
            errors[experiment] = error
    if not kept:
        raise next(iter(errors.values()))
    aligned.notes.extend(f"left out of `{name}`: {error.cause}" for name, error in errors.items())
    return kept


# What one step leaves on disk for the next


def write_stored(path: Path, content: dict[str, Any]) -> None:
    write_file(path, json.dumps({"version": STORE_VERSION, **content}))


def read_stored(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
        if stored.pop("version") == STORE_VERSION:
            return dict(stored)
    except (OSError, ValueError, KeyError):
        pass
    raise ScreeningError(path, "is missing or from another release", "Run `dvc repro --force`.")


def _save_arrays(folder: Path, prefix: str, arrays: "Frames | Windows | Signal") -> None:
    for name, values in to_arrays(arrays).items():
        np.save(folder / f"{prefix}.{name}.npy", values, allow_pickle=False)


def load_corpus(folder: Path) -> list[PreparedNight]:
    return [_load(path.parent) for path in sorted(folder.glob("*/night.json"))]


def _load(folder: Path) -> PreparedNight:
    stored = read_stored(folder / "night.json")
    who = stored["person"], stored["night"], stored["data"], tuple(stored["digests"])
    return PreparedNight(folder, *who, parse_labels(stored["labels"]), tuple(stored["notes"]))


def dump_labels(labels: LabelSets) -> dict[str, Any]:
    return {experiment: own.to_json() for experiment, own in labels.items()}


def parse_labels(stored: dict[Purpose, Any]) -> LabelSets:
    return {experiment: Labels.from_json(own) for experiment, own in stored.items()}


def _dump_findings(findings: Mapping[str, Finding]) -> dict[str, Any]:
    return {
        key: {
            "seconds": len(finding.scorable),
            "scorable": spans_in(finding.scorable),
            "impaired": finding.impaired,
            "observations": list(map(_dump_observation, finding.observations)),
        }
        for key, finding in findings.items()
    }


def _parse_findings(stored: Mapping[str, Any]) -> dict[str, Finding]:
    return {
        key: Finding(
            key,
            covered(own["scorable"], own["seconds"]),
            tuple(_parse_observation(*row) for row in own["observations"]),
            impaired=own["impaired"],
        )
        for key, own in stored.items()
    }


def _dump_observation(seen: Observation) -> tuple[Any, ...]:
    event = seen.onset_s, seen.duration_s, seen.type, seen.confidence
    return event, dict(seen.features), seen.dip and astuple(seen.dip)


def _parse_observation(
    event: list[Any], features: dict[str, float], dip: list[float] | None
) -> Observation:
    bare = Observation(*event)
    return replace(bare, features=features, dip=Desaturation(*dip) if dip else None)
