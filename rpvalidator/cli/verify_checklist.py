"""`rpvalidator verify-checklist`."""

import json
import time
from pathlib import Path

import click

from rpvalidator.checklists.hashing import PATH_AS_TYPED, check_standard_input, hash_files
from rpvalidator.checklists.verification import verify
from rpvalidator.cli.options import text_or_json
from rpvalidator.cli.output import say
from rpvalidator.explain.explanation import explanation_record
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.limits import Limits
from rpvalidator.model.text import printable
from rpvalidator.store.result.published import open_published


@click.command("verify-checklist")
@click.argument("name", metavar="SIG", type=PATH_AS_TYPED)
@click.argument("paths", nargs=-1, metavar="[FILE]...", type=PATH_AS_TYPED)
@click.option(
    "--filename-unaware",
    is_flag=True,
    help="Leave out the files' names, and match only the entries that have no name.",
)
@text_or_json
def command(
    name: str, paths: tuple[str, ...], filename_unaware: bool, style: str, data_dir: Path
) -> int:
    """Verify a signed checklist against the cache, and files against the checklist.

    A file must be listed with its hash and its name, without the directory. FILE may be - for
    standard input, which must be listed without a name.

    \b
    Exit 0   the checklist is valid and lists every file given
    Exit 1   the checklist is not valid, or a file does not match
    Exit 2   a file could not be read
    """
    check_standard_input([name, *paths])
    data = _read_checklist(name)
    # Hashing may take hours, so the clock and the result are read afterwards.
    files = hash_files(paths, filename_unaware=filename_unaware)
    with open_published(data_dir, int(time.time())) as published:
        verification = verify(published, name, data, files)
    for warning in verification.warnings:
        say(f"rpvalidator: warning: {warning}")
    if style == "json":
        print(json.dumps(explanation_record(verification), indent=2))
    else:
        print(*map(printable, verification.lines(name)), sep="\n")
    return 0 if verification.state == "valid" else 1


def _read_checklist(name: str) -> bytes:
    most = Limits().object_bytes
    with reading(name), click.open_file(name, "rb") as stream:
        data: bytes = stream.read(most + 1)
        if len(data) > most:
            raise InputError(f"it is over {most:,} bytes; give the checklist before the files")
    return data
