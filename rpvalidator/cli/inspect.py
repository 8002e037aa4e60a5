"""`rpvalidator inspect`."""

import json
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import NamedTemporaryFile

import click

from rpvalidator.cli.options import text_or_json
from rpvalidator.cli.output import last_result, say
from rpvalidator.cli.value_types import choice
from rpvalidator.explain.outside_file import Assessment
from rpvalidator.inspection.assessment import (
    assess,
    inspection_record,
    inspection_text,
    tal_from_tak,
)
from rpvalidator.inspection.reading import InspectedFile, is_uri, read_cached, read_file
from rpvalidator.model.errors import InputError, NoResultError, StoreError
from rpvalidator.model.findings import Status
from rpvalidator.store.connection import DATABASE_NAME, translated_errors
from rpvalidator.store.result.published import Published

_BAD_INPUT = 2


@click.command("inspect")
@click.argument(
    "names", nargs=-1, required=True, metavar="FILE|URI...", type=click.Path(readable=False)
)
@click.option(
    "--tal-of",
    "role",
    type=choice(["current", "predecessor", "successor"]),
    help="Print only this key of a TAK, as a TAL.",
)
@text_or_json
def command(names: tuple[str, ...], role: str | None, style: str, data_dir: Path) -> int:
    """Decode objects, TALs, CCRs or RRDP files, and validate them against the cache.

    FILE may be - for standard input. A URI names an object in the cache. No cache is needed to
    decode a file. The JSON has one object after another. Exit 2 means that a file could not be
    read.
    """
    if role and (len(names) > 1 or style == "json"):
        raise InputError("--tal-of takes one TAK, and prints no JSON")
    shown = 0
    with ExitStack() as stack:
        published = None
        try:
            published = stack.enter_context(last_result(data_dir, to_examine=True))
        except StoreError as error:
            if all(map(is_uri, names)):
                raise
            if not isinstance(error, NoResultError):
                say(f"rpvalidator: warning: {error}")
        for name in names:
            try:
                inspected = _read(name, published)
            except InputError as error:
                say(f"rpvalidator: {error}")
                continue
            assessment = _assess(inspected, published, data_dir)
            if role:
                _print_tal(inspected, assessment, role, published)
            elif style == "json":
                json.dump(inspection_record(inspected, assessment), sys.stdout, indent=2)
                print()
            else:
                print(end="\n" if shown else "")
                sys.stdout.writelines(inspection_text(inspected, assessment))
            shown += 1
    if not shown:
        raise click.exceptions.Exit(_BAD_INPUT)  # raising keeps the old --output file
    return 0 if shown == len(names) else _BAD_INPUT


def _assess(inspected: InspectedFile, published: Published | None, data_dir: Path) -> Assessment:
    try:
        with translated_errors(data_dir / DATABASE_NAME):
            return assess(inspected, published)
    except StoreError as error:
        say(f"rpvalidator: warning: {error}")
        return assess(inspected, None)


def _print_tal(
    inspected: InspectedFile, assessment: Assessment, role: str, published: Published | None
) -> None:
    if inspected.decoded.type != "tak":
        raise InputError(f"{inspected.file} gives no TAL: it is not a TAK")
    try:
        sys.stdout.write(tal_from_tak(inspected.data, role, assessment, published))
    except InputError as error:
        raise InputError(f"{inspected.file} gives no TAL: {error}") from None
    if assessment.status != Status.VALID:
        say(
            f"rpvalidator: warning: no trust anchor in use vouches for this TAK "
            f"({assessment.summary}); trust the TAL only as far as you trust the TAK's source"
        )


def _read(name: str, published: Published | None) -> InspectedFile:
    if is_uri(name):
        if published is None:
            raise InputError(f"{name}: there is no result to look it up in")
        return read_cached(published, name)
    file = Path(name)
    if file != Path("-") and not file.is_fifo():
        return read_file(file, str(file))
    with NamedTemporaryFile() as copy:  # a pipe cannot be read twice
        with click.open_file(file, "rb") as stream:
            shutil.copyfileobj(stream, copy)
        copy.flush()
        return read_file(Path(copy.name), str(file))
