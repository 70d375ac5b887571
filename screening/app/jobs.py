"""Long work in the background, one job at a time, so that a closed tab does not end it."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass

from screening.app.refusal import RefusalError
from screening.errors import ScreeningError
from screening.messages import Message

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
