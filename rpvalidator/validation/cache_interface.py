"""What validation needs from the cache, and what it asks the cache to remember."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol


class File(NamedTuple):
    id: int
    sha256: bytes


Listing = dict[str, File]
"""The files of one directory, by name."""


class Cache(Protocol):
    def listing(self, file_ids: Sequence[int]) -> Listing:
        """The files of a remembered copy, whether or not they are still published."""

    def read(self, file: File) -> bytes: ...


class Copy(NamedTuple):
    """A verified manifest, and those of its files that came with the right hash."""

    name: str
    sha256: bytes
    number: int
    this_update: int
    next_update: int
    renamed_from: str | None
    file_ids: tuple[int, ...]


class Memory(NamedTuple):
    """What one publication point carries from run to run. It is the same under both policies."""

    latest: Copy | None = None  # the newest verified manifest, however incomplete its point was
    last_good: Copy | None = None  # the newest copy that had no fault

    @property
    def file_ids(self) -> set[int]:
        return {file_id for copy in self if copy for file_id in copy.file_ids}
