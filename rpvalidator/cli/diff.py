"""`rpvalidator diff`."""

from collections.abc import Iterable
from pathlib import Path

import click

from rpvalidator.cli.options import FILE, input_name, query_options
from rpvalidator.cli.output import last_result, print_records, print_table, say
from rpvalidator.compare.differences import differences
from rpvalidator.compare.other_validators import Payloads, decode_payloads
from rpvalidator.export.run_json import CHANGE_FIELDS, change_record
from rpvalidator.model.errors import InputError, reading
from rpvalidator.routes.files import whole_content
from rpvalidator.store.result.history import Change, net_changes
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import oldest_run_id


@click.command("diff")
@click.argument("earlier", type=int, required=False)
@click.argument("later", type=int, required=False)
@click.option("--against", type=FILE, help="Another validator's JSON or CSV; - for stdin.")
@query_options
def command(
    earlier: int | None, later: int | None, against: Path | None, style: str, data_dir: Path
) -> None:
    """Show the payloads gained and lost, and the cause of each loss.

    EARLIER and LATER are run numbers from `rpvalidator history`. By default they are the last two.
    """
    if against and earlier is not None:
        raise InputError("--against compares the last run with a file, and takes no run numbers")
    with last_result(data_dir) as published:
        if against:
            _print(differences(published, _read(against)), ("only-theirs", "only-ours"), style)
        else:
            _print(
                net_changes(published, *_runs(published, earlier, later)), ("lost", "gained"), style
            )


def _runs(published: Published, earlier: int | None, later: int | None) -> tuple[int, int]:
    last = published.run.id
    # A run's changes are relative to the run before it.
    oldest = max(1, oldest_run_id(published.connection) - 1)
    if last == 1:
        only_one = "there has been only one run, so there is nothing to compare it with"
        if earlier is not None:
            raise InputError(only_one)
        say(f"rpvalidator: {only_one}")
        return 1, 1
    earlier, later = last - 1 if earlier is None else earlier, last if later is None else later
    if not oldest <= earlier <= later <= last:
        raise InputError(f"give two runs from {oldest} to {last}, the earlier one first")
    return earlier, later


def _read(path: Path) -> Payloads:
    with reading(input_name(path)):
        return decode_payloads(whole_content(path))


def _print(changes: Iterable[Change], words: tuple[str, str], style: str) -> None:
    if style == "table":
        rows = (
            (words[each.gained], _payload_text(each), each.ta, each.cause, each.cause_uri)
            for each in changes
        )
        print_table(("change", "payload", "ta", "cause", "where"), rows)
    else:
        records = (change_record(each, words[each.gained]) for each in changes)
        print_records(records, CHANGE_FIELDS, style)


def _payload_text(change: Change) -> str:
    if change.prefix:
        return f"AS{change.asn} {change.prefix}-{change.max_length}"
    what = f"key {change.ski.hex().upper()}" if change.ski else f"provider AS{change.provider}"
    return f"AS{change.asn} {what}"
