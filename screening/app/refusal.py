"""The page's own errors."""

from screening.messages import Message


class RefusalError(Exception):
    """A request that is not carried out: what to tell the user, and the HTTP status."""

    def __init__(self, message: Message, status: int = 400) -> None:
        super().__init__(message, status)
        self.message, self.status = message, status


def not_found() -> RefusalError:
    return RefusalError(Message("This is not here. It may have been deleted."), 404)
