"""`rpvalidator bgpsec decode`."""

from pathlib import Path

import click

from rpvalidator.bgpsec.fields import message_lines, message_record
from rpvalidator.bgpsec.input_files import read_messages
from rpvalidator.cli.bgpsec.options import attribute_type_option
from rpvalidator.cli.options import query_options
from rpvalidator.cli.output import print_records
from rpvalidator.cli.value_types import PATH

_COLUMNS = ("message", "type", "length", "prefixes", "withdrawn", "next_hop", "as_path", "error")


@click.command("decode")
@click.argument("file", type=PATH)
@attribute_type_option
@query_options
def command(file: Path, attribute_type: int, style: str, data_dir: Path) -> None:
    """Show the fields of each message in FILE: binary or hex, or - for standard input."""
    records = (message_record(*numbered, attribute_type) for numbered in read_messages(file))
    if style == "table":
        for record in records:
            print(*message_lines(record), sep="\n")
    else:
        blank = dict.fromkeys(_COLUMNS if style == "csv" else ())
        print_records((blank | each for each in records), _COLUMNS, style)
