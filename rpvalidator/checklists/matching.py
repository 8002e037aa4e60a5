"""Comparing files with the entries of a valid checklist (RFC 9323 6 and 7)."""

from collections import defaultdict
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from rpvalidator.objects.checklist import Entry


class FileState(StrEnum):
    VALID = "valid"
    WRONG_HASH = "wrong-hash"  # its name is listed, with another hash
    WRONG_NAME = "wrong-name"  # its hash is listed, but not as its mode requires
    UNLISTED = "unlisted"
    UNCHECKED = "unchecked"  # the checklist is not valid


class GivenFile(NamedTuple):
    path: str  # as the user wrote it
    entry: Entry  # the entry that it needs. In the filename-unaware mode, that has no name


class CheckedFile(NamedTuple):
    given: GivenFile
    state: FileState
    listed_as: tuple[str | None, ...] = ()  # the name of each entry that has its hash


class UnusedEntry(NamedTuple):
    entry: Entry
    same_content: tuple[str, ...]  # the given files that have its hash (section 7)


def check_files(entries: Sequence[Entry], files: Sequence[GivenFile]) -> list[CheckedFile]:
    """Steps 3 and 4. No two entries are equal (4.4.1), so a match is exactly one match."""
    names = {entry.name for entry in entries} - {None}
    names_by_hash = defaultdict[bytes, list[str | None]](list)
    for name, digest in entries:
        names_by_hash[digest].append(name)

    def check(file: GivenFile) -> CheckedFile:
        listed_as = tuple(names_by_hash[file.entry.sha256])
        if file.entry.name in listed_as:
            state = FileState.VALID
        elif file.entry.name in names:
            state = FileState.WRONG_HASH
        else:
            state = FileState.WRONG_NAME if listed_as else FileState.UNLISTED
        return CheckedFile(file, state, listed_as)

    return list(map(check, files))


def unused_entries(entries: Sequence[Entry], files: Sequence[GivenFile]) -> list[UnusedEntry]:
    used = {file.entry for file in files}
    paths_by_hash = defaultdict[bytes, list[str]](list)
    for path, entry in files:
        paths_by_hash[entry.sha256].append(path)
    unused = (entry for entry in entries if entry not in used)
    return [UnusedEntry(entry, tuple(paths_by_hash[entry.sha256])) for entry in unused]
