"""`rpvalidator inspect`."""

import json
import shutil
import sys
from pathlib import Path
from tempfile import NamedTemporaryFile

import click

from rpvalidator.cli.options import PATH, state_options, text_or_json
from rpvalidator.cli.output import last_result, say
from rpvalidator.inspection.assessment import assess, inspection_record
from rpvalidator.inspection.reading import InspectedFile, read_file
from rpvalidator.inspection.text import inspection_text
from rpvalidator.model.errors import NoResultError, StoreError


@click.command("inspect")
@click.argument("file", type=PATH)
@text_or_json
@state_options
def command(file: Path, style: str, data_dir: Path) -> None:
    """Decode an object, TAL or RRDP file, and validate it against the cache.

    FILE may be - for standard input. No cache is needed for decoding.
    """
    inspected = _read(file)
    try:
        with last_result(data_dir) as published:
            assessment = assess(inspected, published)
    except StoreError as error:
        if not isinstance(error, NoResultError):
            say(f"rpvalidator: warning: {error}")
        assessment = assess(inspected, None)
    if style == "json":
        json.dump(inspection_record(inspected, assessment), sys.stdout, indent=2)
        print()
    else:
        sys.stdout.writelines(inspection_text(inspected, assessment))


def _read(file: Path) -> InspectedFile:
    if file != Path("-") and not file.is_fifo():
        return read_file(file, str(file))
    with NamedTemporaryFile() as copy:  # a pipe cannot be read twice
        with click.open_file(file, "rb") as stream:
            shutil.copyfileobj(stream, copy)
        copy.flush()
        return read_file(Path(copy.name), str(file))
