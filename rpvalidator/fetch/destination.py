"""The interfaces through which a fetch stores files, and the count of files that it skips."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

from rpvalidator.model.findings import Action, Reason
from rpvalidator.model.repository import Chunks, Download, HeldVersion, Reference, Snapshot
from rpvalidator.model.rules import Rule


class Update(Protocol):
    held_version: HeldVersion

    def hash_at(self, uri: str) -> bytes | None: ...

    def publish(self, uri: str, content: bytes) -> None: ...

    def withdraw(self, uri: str) -> None: ...

    def withdraw_the_rest(self) -> str | None:
        """Ends a full listing. Returns a URI that it published twice, if there is one."""


Target = Callable[[], AbstractContextManager[Update]]
"""Opens an update, which takes effect only if its block ends without an exception."""


class Downloads(Protocol):
    """Keeps RRDP files until they have been applied. A block gets them whole, and hash-checked."""

    def unfinished_snapshot(self) -> Snapshot | None: ...

    def snapshot(self, wanted: Snapshot, download: Download) -> AbstractContextManager[Chunks]: ...

    def deltas(
        self, wanted: list[Reference], download: Download
    ) -> AbstractContextManager[list[Chunks]]: ...


class Skipped:
    """Files left out of an update. A bad file must not fail the other CAs in its repository."""

    def __init__(self) -> None:
        self._first_and_count: dict[Rule, tuple[str, int]] = {}
        self._explained: list[Reason] = []

    def add(self, rule: Rule, name: str) -> None:
        first, count = self._first_and_count.get(rule, (name, 0))
        self._first_and_count[rule] = min(first, name), count + 1

    def explain(self, rule: Rule, cause: str) -> None:
        """For files whose names and number are not known."""
        self._explained.append(Reason.of(rule, cause))

    def notes(self) -> tuple[tuple[Reason, str], ...]:
        counted = [
            Reason.of(rule, f"{count} in all, such as {first[:300]}")
            for rule, (first, count) in self._first_and_count.items()
        ]
        return tuple((each, Action.IGNORED.value) for each in self._explained + counted)
