"""`rpvalidator diff`."""

from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

import click

from rpvalidator.cli.options import DURATION, FILE, input_name, query_options, resource_options
from rpvalidator.cli.output import last_result, print_records, print_table, say
from rpvalidator.compare.differences import differences
from rpvalidator.compare.other_validators import Payloads, decode_payloads
from rpvalidator.export.run_json import CHANGE_FIELDS, change_record
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.resources import Prefix
from rpvalidator.routes.files import whole_content
from rpvalidator.store.attempts import Outcome, attempts
from rpvalidator.store.result.history import Change, held_changes, net_changes
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import last_run_before, oldest_run_id


@click.command("diff")
@click.argument("earlier", type=int, required=False)
@click.argument("later", type=int, required=False)
@click.option("--against", type=FILE, help="Another validator's JSON or CSV; - for stdin.")
@click.option("--held", is_flag=True, help="The result that --max-drop holds back.")
@click.option("--since", type=DURATION, help="The result of this long ago, such as 24h.")
@resource_options
@query_options
def command(
    earlier: int | None,
    later: int | None,
    against: Path | None,
    held: bool,
    since: int | None,
    asns: tuple[int, ...],
    prefixes: tuple[Prefix, ...],
    style: str,
    data_dir: Path,
) -> None:
    """Show the payloads gained and lost, and the cause of each loss.

    EARLIER and LATER are run numbers from `rpvalidator history`. By default they are the last two.
    --against, --held and --since each compare the last run with something else.
    """
    if sum([earlier is not None, bool(against), held, since is not None]) > 1:
        raise InputError("give only one of --against, --held, --since and run numbers")
    with last_result(data_dir) as published:
        changes: Iterable[Change]
        if against:
            changes = differences(published, _read(against))
        elif held:
            changes = _held(published)
        else:
            runs = _runs(published, earlier, later) if since is None else _since(published, since)
            changes = net_changes(published, *runs)
        chosen = (each for each in changes if each.concerns(asns, prefixes))
        _print(chosen, ("only-theirs", "only-ours") if against else ("lost", "gained"), style)


def _held(published: Published) -> Iterable[Change]:
    unpublished = takewhile(
        lambda each: each.outcome is not Outcome.PUBLISHED, attempts(published.connection)
    )
    held = next((each for each in unpublished if each.outcome is Outcome.HELD), None)
    if held is None:
        say("rpvalidator: no result is held back")
    return held_changes(published, held.last_at) if held else ()


def _since(published: Published, seconds: int) -> tuple[int, int]:
    connection = published.connection
    if earlier := last_run_before(connection, published.now - seconds):
        return earlier, published.run.id
    oldest = oldest_run_id(connection)
    say(f"rpvalidator: the history does not reach so far back; it begins with run {oldest}")
    return oldest - 1, published.run.id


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
