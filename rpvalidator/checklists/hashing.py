"""Hashing the files that `verify-checklist` and `lab sign-checklist` are given."""

from collections.abc import Sequence
from hashlib import sha256
from os.path import basename

import click

from rpvalidator.checklists.matching import GivenFile
from rpvalidator.model.errors import InputError, reading
from rpvalidator.objects.checklist import Entry

STANDARD_INPUT = "-"
_CHUNK = 1 << 18

PATH_AS_TYPED = click.Path(readable=False)  # `Path` would turn the file ./- into standard input


def hash_files(paths: Sequence[str], *, filename_unaware: bool) -> list[GivenFile]:
    """RFC 9323 6, steps 1 and 2. Each file is read as a stream."""
    check_standard_input(paths)
    files = []
    for path in paths:
        digest = sha256()
        with reading(path), click.open_file(path, "rb") as stream:
            while chunk := stream.read(_CHUNK):
                digest.update(chunk)
        name = None if filename_unaware or path == STANDARD_INPUT else basename(path)
        files.append(GivenFile(path, Entry(name, digest.digest())))
    return files


def check_standard_input(paths: Sequence[str]) -> None:
    if paths.count(STANDARD_INPUT) > 1:
        raise InputError("- is given twice, but standard input can be read only once")
