"""Comparing files with the entries of a valid checklist (RFC 9323 6 and 7)."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rpvalidator.objects.checklist import Entry


class GivenFile(NamedTuple):
    path: str  # as the user wrote it
    entry: Entry  # the entry that it needs. In the filename-unaware mode, that has no name


class CheckedFile(NamedTuple):
    file: str
    name: str | None
    sha256: str
    state: str  # valid, wrong-hash, wrong-name or unlisted. If the checklist is invalid, unchecked
    listed_as: tuple[str | None, ...]  # the name of each entry that has its hash

    def __str__(self) -> str:
        if self.state == "valid" or not self.listed_as:
            return self.file
        need = "" if self.name else ", which needs that file without --filename-unaware"
        forms = (
            "without a name, which needs --filename-unaware" if name is None else f"as {name}{need}"
            for name in self.listed_as
        )
        return f"{self.file} (its content is listed {' and '.join(forms)})"


class UnusedEntry(NamedTuple):
    name: str | None
    sha256: str
    same_content: tuple[str, ...]  # the given files that have its hash (section 7)

    def __str__(self) -> str:
        text = f"SHA-256 {self.sha256}" if self.name is None else self.name
        same = ", ".join(self.same_content)
        return f"{text} (the same content as {same})" if same else text


def check_files(entries: Sequence[Entry], files: Sequence[GivenFile]) -> Iterator[CheckedFile]:
    """Steps 3 and 4. No two entries are equal (4.4.1), so a match is exactly one match.

    A valid checklist has an entry. With no entries, the files are `unchecked`.
    """
    names = {entry.name for entry in entries} - {None}
    names_by_hash = defaultdict[bytes, list[str | None]](list)
    for name, digest in entries:
        names_by_hash[digest].append(name)
    for path, (name, digest) in files:
        listed_as = tuple(names_by_hash[digest])
        if name in listed_as:
            state = "valid"
        elif name in names:
            state = "wrong-hash"
        else:
            state = "wrong-name" if listed_as else "unlisted" if entries else "unchecked"
        yield CheckedFile(path, name, digest.hex(), state, listed_as)


def unused_entries(entries: Sequence[Entry], files: Sequence[GivenFile]) -> Iterator[UnusedEntry]:
    used = {file.entry for file in files}
    paths_by_hash = defaultdict[bytes, list[str]](list)
    for path, entry in files:
        paths_by_hash[entry.sha256].append(path)
    for name, digest in entries:
        if (name, digest) not in used:
            yield UnusedEntry(name, digest.hex(), tuple(paths_by_hash[digest]))
