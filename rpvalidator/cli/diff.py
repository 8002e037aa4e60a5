"""`rpvalidator diff`."""

import re
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

import click

from rpvalidator.ccr.ca_differences import ONLY_OURS, ONLY_THEIRS, UNEXPLAINED
from rpvalidator.ccr.payload_differences import Difference, compare_with_ccr
from rpvalidator.ccr.reader import MOST_BYTES, decode_ccr, is_ccr
from rpvalidator.cli.options import input_name, query_options, resource_options
from rpvalidator.cli.output import Record, last_result, print_records, print_table, say
from rpvalidator.cli.value_types import FILE
from rpvalidator.compare import decode_output, differences
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.resources import Prefix
from rpvalidator.model.text import counted, decode_text
from rpvalidator.model.times import format_time, parse_since
from rpvalidator.monitoring.status_json import CHANGE_FIELDS, change_record
from rpvalidator.routes.readers.opening import whole_content
from rpvalidator.store.attempts import Outcome, attempts
from rpvalidator.store.result.history import Change, gaps, held_changes, net_changes
from rpvalidator.store.result.published import Published
from rpvalidator.store.run_history import last_run_before, oldest_run_id

_MOST_GAPS_NAMED = 5
_SUBJECTS = {
    "vrp": "AS{asn} {prefix}-{maxLength}",
    "router_key": "AS{asn} key {ski}",
    "aspa": "AS{asn} provider AS{provider}",
    "manifest": "manifest {uri}",
    "trust_anchor": "trust anchor {ski}",
    "ca": "CA {ski}",
}

_MOST_TEXT_BYTES = 1_000_000_000  # Routinator's `jsonext` takes some hundred bytes for a VRP


def _most_bytes(start: bytes) -> int:
    """How large a file that starts so may be, once it is unpacked."""
    is_text = re.match(r"\s*+(\{|.*[,;\t])", decode_text(start[:4096], replace=True))
    return _MOST_TEXT_BYTES if is_text and not is_ccr(start) else MOST_BYTES


@click.command("diff")
@click.argument("earlier", type=int, required=False)
@click.argument("later", type=int, required=False)
@click.option("--against", type=FILE, help="Another validator's JSON, CSV or CCR; - for stdin.")
@click.option("--held", is_flag=True, help="The result that --max-drop holds back.")
@click.option("--since", metavar="WHEN", help="The result of that time, or of so long ago.")
@resource_options
@query_options
def command(
    earlier: int | None,
    later: int | None,
    against: Path | None,
    held: bool,
    since: str | None,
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
    with last_result(data_dir, to_examine=True) as published:
        if against:
            _print_differences(published, _compare(published, against, asns, prefixes), style)
            return
        if held:
            changes = _held(published)
        else:
            runs = _runs(published, earlier, later) if since is None else _since(published, since)
            changes = net_changes(published, *runs)
            _warn_of_gaps(published, *runs)
        chosen = (each for each in changes if each.concerns(asns, prefixes))
        _print((change_record(each, "gained" if each.gained else "lost") for each in chosen), style)


def _warn_of_gaps(published: Published, earlier: int, later: int) -> None:
    found = gaps(published.connection, earlier, later)
    for directory, first, last in found[:_MOST_GAPS_NAMED]:
        runs = f"run {first}" if first == last else f"runs {first} to {last}"
        say(
            f"rpvalidator: warning: the history was thinned or damaged, so changes of "
            f"{directory or 'several CAs'} in {runs} are missing"
        )
    if more := len(found[_MOST_GAPS_NAMED:]):
        say(f"rpvalidator: warning: so are changes of {counted(more, 'other CA')}")


def _held(published: Published) -> Iterable[Change]:
    unpublished = takewhile(
        lambda each: each.outcome is not Outcome.PUBLISHED, attempts(published.connection)
    )
    held = next((each for each in unpublished if each.outcome is Outcome.HELD), None)
    if held is None:
        say("rpvalidator: no result is held back")
    return held_changes(published, held.last_at) if held else ()


def _since(published: Published, since: str) -> tuple[int, int]:
    connection = published.connection
    if earlier := last_run_before(connection, parse_since(since, published.now)):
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


def _compare(
    published: Published, path: Path, asns: tuple[int, ...], prefixes: tuple[Prefix, ...]
) -> Iterable[Difference]:
    with reading(input_name(path)):
        data = whole_content(path, _most_bytes)
        theirs = decode_ccr(data) if is_ccr(data) else decode_output(data)
    if isinstance(theirs, dict):
        found = differences(published.whole(), theirs)
        return (each for each in found if each.concerns(asns, prefixes))
    return compare_with_ccr(published, theirs, asns, prefixes)


def _print_differences(published: Published, found: Iterable[Difference], style: str) -> None:
    """Those that are unexplained come last."""
    records = [_difference_record(published, each) for each in found]
    unexplained = [each for each in records if str(each["cause"]).startswith(UNEXPLAINED)]
    if style == "table" and unexplained:
        _print(records[: -len(unexplained)], style)
        print("\nThe manifests do not explain these:")
        records = unexplained
    _print(records, style)
    if unexplained:
        count = counted(len(unexplained), "difference")
        say(f"rpvalidator: warning: the manifests do not explain {count}; a validator may be wrong")


def _difference_record(published: Published, difference: Difference) -> Record:
    if isinstance(difference, Change):
        return change_record(difference, ONLY_OURS if difference.gained else ONLY_THEIRS)
    change, kind, key_id, ta, uri, cause = difference
    return dict.fromkeys(CHANGE_FIELDS) | {
        "change": change,
        "type": kind,
        "ski": key_id.hex().upper(),
        "ta": ta or None,
        "uri": uri,
        "time": format_time(published.run.validated_at),
        "cause": cause.text,
        "cause_code": cause.code,
        "cause_uri": cause.uri,
    }


def _print(records: Iterable[Record], style: str) -> None:
    if style == "table":
        rows = (
            (each["change"], _subject(each), each["ta"], each["cause"], each["cause_uri"])
            for each in records
        )
        print_table(("change", "payload", "ta", "cause", "where"), rows)
    else:
        print_records(records, CHANGE_FIELDS, style)


def _subject(record: Record) -> str:
    return _SUBJECTS[str(record["type"])].format_map(record)
