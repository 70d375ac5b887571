"""Sentences for the user, kept apart from their values so that the report can translate them."""

from collections.abc import Iterable, Mapping
from functools import reduce


class Message:
    """An English `str.format` template, always a literal, and the values that fill it."""

    def __init__(self, template: str, /, **values: object) -> None:
        self.template, self.values = template, values

    def translate(self, catalogue: Mapping[str, str]) -> str:
        """Fill the catalogue's version of the template; values may be messages themselves."""
        values = {
            name: value.translate(catalogue) if isinstance(value, Message) else value
            for name, value in self.values.items()
        }
        return catalogue.get(self.template, self.template).format(**values)

    def __str__(self) -> str:
        return self.translate({})

    def __repr__(self) -> str:
        return f"Message({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Message) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))


def sentences(*parts: Message) -> Message:
    """Join sentences, which Japanese does without spaces."""
    return reduce(lambda first, rest: Message("{first} {rest}", first=first, rest=rest), parts)


def listed(items: Iterable[Message | str]) -> Message | str:
    """Join one or more items with commas."""
    return reduce(lambda first, rest: Message("{first}, {rest}", first=first, rest=rest), items)


def each_of(items: Iterable[Message | str]) -> Message | str:
    """Join one or more items with "and"."""
    return reduce(lambda first, rest: Message("{first} and {rest}", first=first, rest=rest), items)


def one_of(items: Iterable[Message | str]) -> Message | str:
    """Join one or more items with "or"."""
    return reduce(lambda first, rest: Message("{first} or {rest}", first=first, rest=rest), items)
