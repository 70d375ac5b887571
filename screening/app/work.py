"""The page's long work: scoring one night, many nights or the same nights again."""

import logging
import shutil
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

from screening.app import drafts, excerpt, personal
from screening.app.drafts import Sorted, hardly_overlap, split_off
from screening.app.marks import write_marks
from screening.app.review import carry_review
from screening.app.store import (
    RESULTS_NAME,
    VERDICTS_NAME,
    Plan,
    RefusalError,
    SavedNight,
    Store,
    child,
    entry,
    recordings,
)
from screening.errors import ScreeningError
from screening.io.atomic import write_file
from screening.io.cohorts.entry import REVIEW_NAME, read_about
from screening.messages import Message
from screening.report.outputs import write_with_report
from screening.report.page import night_page
from screening.report.render import LANGUAGES
from screening.scoring.night import score_files
from screening.scoring.options import Options, parse_period
from screening.scoring.result import NightResult
from screening.values import Night, Progress

# Long work in the background, one job at a time, so that a closed tab does not end it.

Report = Callable[[str | Message, float], None]  # a `Progress` that takes a worded step as well


class CancelledError(BaseException):
    """Ends a job. It is no `Exception`, so that no handler of one night's errors swallows it."""


@dataclass
class Job:
    title: Message
    running: bool = True
    step: str | Message = ""
    done: float = 0.0  # share of the step
    location: str | None = None  # the page to show when it has succeeded
    error: Exception | None = None
    cancelled: bool = False

    def report(self, step: str | Message, done: float) -> None:
        """Note the progress. A cancelled job ends here, so call it only where that is safe."""
        if self.cancelled:
            raise CancelledError
        self.step, self.done = step, done


class Jobs:
    """While a job runs, the nights and drafts are its own: other changes wait."""

    def __init__(self) -> None:
        self.latest: Job | None = None

    @property
    def busy(self) -> bool:
        return self.latest is not None and self.latest.running

    def check_idle(self) -> None:
        if self.busy:
            raise RefusalError(Message("Other work is running. Try again when it ends."), 409)

    def start(self, title: Message, work: Callable[[Report], str]) -> None:
        """Run `work`, which returns the page to show next. Call this from the event loop alone."""
        self.check_idle()
        self.latest = Job(title)
        threading.Thread(target=_run, args=[self.latest, work], daemon=True).start()


def _run(job: Job, work: Callable[[Report], str]) -> None:
    try:
        job.location = work(job.report)
    except CancelledError:
        pass
    except Exception as error:
        if not isinstance(error, ScreeningError | RefusalError):
            logging.getLogger(__name__).exception("%s failed", job.title)
        job.error = error.with_traceback(None)  # its frames would keep the night in memory
    finally:
        job.running = False


# The results that the page keeps with a night.


def write_results(
    result: NightResult, results: Path, language: str, *, sleeper: str, study_id: str
) -> None:
    """Write the outputs of `screening score`, with the page's own report in each language."""
    report = partial(
        night_page, result.scored, listen=False, sleeper=sleeper, study_id=study_id, for_page=True
    )
    write_with_report(result, results, report(language=language))
    for other in set(LANGUAGES) - {language}:
        write_file(results / f"report.{other}.html", report(language=other))


# What the jobs do.

Same = Literal["add", "replace", "keep", "skip"]  # what to do with files of a night already kept
Outcome = Literal["scored", "known", "waiting"]


def score_draft(
    store: Store,
    draft: Path,
    person: str,
    language: str,
    progress: Progress,
    *,
    night: Night | None = None,
    instead_of: Sequence[SavedNight] = (),
) -> SavedNight:
    """Score a draft, and keep it in place of the nights that it was made from.

    `night` is the draft as read, if it is at hand. The nights `instead_of` are replaced as well,
    without their files. Reviews are kept.
    """

    def scoring(step: str, done: float) -> None:
        progress(*((step, done) if done < 1 else ("Finding events", 0)))

    progress("Reading the files", 0)
    night, about = night or entry(draft).load(), read_about(draft)
    fell_asleep, woke = parse_period(about.fell_asleep or None, about.woke or None)
    progress("Finding events", 0)
    result = score_files(
        night,
        models=personal.models_for(child(store.root, person)) if night.sound else [],
        options=Options(fell_asleep=fell_asleep, woke=woke),
        progress=scoring,
    )
    progress("Writing the report", 0)  # the last moment at which it can be cancelled
    results = draft / RESULTS_NAME
    shutil.rmtree(results, ignore_errors=True)  # from a run that was killed
    for name in (REVIEW_NAME, VERDICTS_NAME):
        (draft / name).unlink(missing_ok=True)
    write_results(result, results, language, sleeper=person, study_id=about.study_id)
    write_marks(result.scored, results)
    replaced = [*drafts.replaced_by(store, draft), *instead_of]
    for old in replaced:
        carry_review(old.folder, draft)
    lost = [
        old
        for old in replaced
        if old.person != person or not drafts.all_within(old.folder, [draft])
    ]
    saved = store.keep(draft, person, result.scored.night.start, replaced)
    for old in replaced:
        _after(store, old, forgotten=old in lost)
    store.update_trends(language)
    return saved


def score_nights(
    store: Store,
    draft: Path,
    found: Sorted,
    same: Same,
    language: str,
    progress: Report,
) -> Counter[Outcome]:
    """Score each night of a draft that holds several. One that needs the user waits as a draft."""
    plan = Plan.of(draft)
    from_kept = {name for names in plan.replaces.values() for name in names}
    # The night that was being changed stays in this draft, which takes its place.
    own = next((n for n in found.nights if any(f.path.name in from_kept for f in n.files)), None)
    others = [night for night in found.nights if night is not own]
    outcomes: Counter[Outcome] = Counter()
    for number, group in enumerate(others):
        counted = _as_part(progress, number, len(found.nights))
        counted("", 0)
        one = split_off(store, draft, group, found.date_order)
        outcomes[_score_unasked(store, one, same, language, counted)] += 1
    if own:
        counted = _as_part(progress, len(others), len(found.nights))
        outcomes[_score_unasked(store, draft, same, language, counted)] += 1
    elif not recordings(draft):
        store.delete(draft)
        store.successors[draft.name] = plan.person
    return outcomes


def score_beside(
    store: Store,
    draft: Path,
    night: Night,
    kept: Sequence[SavedNight],
    same: Same,
    language: str,
    progress: Progress,
) -> SavedNight | None:
    """Score a draft of the same night as those `kept`. None if, joined, they need the user."""
    if kept and same == "add":
        for one in kept:
            drafts.take_in(draft, one)
        try:
            night = entry(draft).load()
        except ScreeningError:
            return None
        if hardly_overlap(night):
            return None
    copies = [one for one in kept if same == "replace" and drafts.is_copy(draft, night, one)]
    person = Plan.of(draft).person
    return score_draft(store, draft, person, language, progress, night=night, instead_of=copies)


def _score_unasked(
    store: Store, draft: Path, same: Same, language: str, progress: Progress
) -> Outcome:
    with suppress(ScreeningError):  # the draft's own page shows it
        plan, night = Plan.of(draft), entry(draft).load()
        kept = drafts.same_nights(store, draft, plan.person, night)
        known = same == "skip" or drafts.all_within(draft, [one.folder for one in kept])
        if kept and known and not plan.replaces:
            store.delete(draft)
            return "known"
        if hardly_overlap(night):
            return "waiting"
        if score_beside(store, draft, night, kept, same, language, progress):
            return "scored"
    return "waiting"


def score_again(
    store: Store, nights: Sequence[SavedNight], language: str, progress: Report
) -> Counter[Outcome]:
    """Score kept nights anew. One that fails stays as it was, with a draft that says why."""
    outcomes: Counter[Outcome] = Counter()
    for number, night in enumerate(nights):
        counted = _as_part(progress, number, len(nights))
        draft = drafts.reopen(store, night)
        try:
            score_draft(store, draft, night.person, language, counted)
            outcomes["scored"] += 1
        except ScreeningError:
            if [one for one in store.drafts_of(night) if not Plan.of(one).unchanged]:
                store.delete(draft)
            else:
                replace(Plan.of(draft), unchanged=False).save(draft)
            outcomes["waiting"] += 1
    return outcomes


def _as_part(progress: Report, number: int, total: int) -> Progress:
    """Return a `Progress` for one of several nights, which reports on them all."""
    step = Message("Night {number} of {total}", number=number + 1, total=total)
    return lambda _, done: progress(step, (number + done) / total)


def delete_night(store: Store, night: SavedNight, language: str) -> None:
    """Delete a night, and all that holds its recordings or was learned from them."""
    store.delete(night.folder)
    _after(store, night, forgotten=True)
    store.update_trends(language)


def _after(store: Store, night: SavedNight, *, forgotten: bool) -> None:
    """Tidy up after a night's folder has gone."""
    excerpt.forget()
    drafts.detach(store, night)
    if forgotten:
        personal.night_left(store, night)
    with suppress(OSError):  # it holds other nights, or files of the user's own
        night.folder.parent.rmdir()
