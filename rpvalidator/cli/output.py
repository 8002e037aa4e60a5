"""Results go to standard output, and everything else to standard error."""

import io
import json
import os
import re
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from itertools import chain, islice
from pathlib import Path

import click

from rpvalidator.export.atomic_file import writing
from rpvalidator.export.json_csv import csv_cell
from rpvalidator.model.streaming import json_array
from rpvalidator.model.text import printable
from rpvalidator.model.times import format_time
from rpvalidator.store.result.past import as_of
from rpvalidator.store.result.published import Published, open_published

Record = Mapping[str, object]

_WIDEST_COLUMN = 300  # so that one long cell does not pad every row
_ROWS_TO_MEASURE = 2000
_COLOURS = {
    **dict.fromkeys(("ok", "valid", "usable", "published", "gained"), "green"),
    **dict.fromkeys(("warning", "not-found", "unknown", "ignored", "held"), "yellow"),
    **dict.fromkeys(("critical", "error", "invalid", "unusable", "failed", "lost"), "red"),
}


def say(message: str) -> None:
    print(printable(message) + "\n", end="", file=sys.stderr)  # one write, since threads log too


@contextmanager
def last_result(
    data_dir: Path, at: int | None = None, *, to_examine: bool = False
) -> Iterator[Published]:
    """A result that is not whole gives no answers. It can only be examined, to learn why."""
    with open_published(data_dir, int(time.time())) as published:
        if at is not None:
            yield as_of(published, at)
            return
        if not to_examine:
            published.whole()
        if not published.is_whole:
            say(f"rpvalidator: warning: {published.run.why_not_whole}; run `rpvalidator sync`")
        elif published.is_stale:
            say(
                f"rpvalidator: warning: this result is stale ({published.age_in_words}) "
                "and what has expired since is left out; run `rpvalidator sync`"
            )
        yield published


def write_result(parts: Iterable[bytes], output: Path | None) -> None:
    """Write to the `--output` file, or else to standard output."""
    with writing(output) if output else nullcontext(sys.stdout.buffer) as stream:
        stream.writelines(parts)


@contextmanager
def printing_to(output: Path | None) -> Iterator[None]:
    """What the block prints replaces the `--output` file, if the block ends well."""
    if output is None:
        yield
        return
    with writing(output) as stream:
        text = io.TextIOWrapper(stream, "utf-8", "surrogateescape")
        try:
            with redirect_stdout(text):
                yield
        finally:
            text.detach()


def print_records(records: Iterable[Record], columns: Sequence[str], style: str) -> None:
    """JSON has every field of each record; a table and CSV have the `columns`."""
    match style:
        case "json":
            sys.stdout.writelines(chain(json_array(map(json.dumps, records)), "\n"))
        case "csv":
            rows = ([_text(record[name]) for name in columns] for record in records)
            sys.stdout.writelines(
                ",".join(map(csv_cell, row)) + "\n" for row in chain([columns], rows)
            )
        case _:
            print_table(
                columns,
                ([_table_cell(name, record[name]) for name in columns] for record in records),
            )


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Rows are streamed, so only the first rows decide the column widths."""
    lines = ([printable(_text(cell)) for cell in row] for row in rows)
    first = [[heading.upper() for heading in headings], *islice(lines, _ROWS_TO_MEASURE)]
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*first, strict=True)]
    pad = coloured if _wants_colour() else str.ljust
    for cells in chain(first, lines):
        print("  ".join(map(pad, cells, widths)).rstrip())


def _wants_colour() -> bool:
    """Only a terminal gets colour, and `NO_COLOR` turns it off."""
    is_refused = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    return sys.stdout.isatty() and not is_refused


def coloured(text: str, width: int = 0) -> str:
    """Pads the text to the width. A state may be followed by a letter, as in "warning D"."""
    colour = _COLOURS.get(re.sub(" [A-G]$", "", text).lower())
    shown = click.style(text, fg=colour) if colour and _wants_colour() else text
    return shown + " " * (width - len(text))


def _text(value: object) -> str:
    if isinstance(value, tuple | list):
        return " ".join(map(str, value))
    return "" if value is None else str(value)


def _table_cell(name: str, value: object) -> object:
    if name == "expires" and isinstance(value, int):
        return format_time(value)
    return f"AS{value}" if name in ("asn", "customer_asid") else value
