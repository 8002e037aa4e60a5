"""`rpvalidator diff`."""

from collections.abc import Iterable
from pathlib import Path

import click

from rpvalidator.cli.options import PATH, query_options
from rpvalidator.cli.output import last_result, print_records, print_table, say, style_or_default
from rpvalidator.model.errors import InputError
from rpvalidator.model.times import format_time
from rpvalidator.objects.foreign import Payloads, decode_foreign
from rpvalidator.store.comparing import differences
from rpvalidator.store.history import Change, net_changes
from rpvalidator.store.published import Published
from rpvalidator.store.runs import recent_runs

_COLUMNS = (
    "change",
    "type",
    "asn",
    "prefix",
    "maxLength",
    "ski",
    "provider",
    "ta",
    "uri",
    "time",
    "cause",
    "cause_code",
    "cause_uri",
)


@click.command("diff")
@click.argument("earlier", type=int, required=False)
@click.argument("later", type=int, required=False)
@click.option("--against", type=PATH, metavar="FILE", help="Another validator's JSON or CSV.")
@query_options
def command(
    earlier: int | None, later: int | None, against: Path | None, style: str | None, data_dir: Path
) -> None:
    """Show payloads gained and lost, each loss with its cause.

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
    oldest = max(
        1, recent_runs(published.connection)[-1].id - 1
    )  # a run's changes name the one before
    if last == 1 and earlier is None:
        say("rpvalidator: there has been only one run, so there is nothing to compare it with")
        return 1, 1
    earlier, later = last - 1 if earlier is None else earlier, last if later is None else later
    if not oldest <= earlier <= later <= last:
        raise InputError(f"give two runs from {oldest} to {last}, the earlier one first")
    return earlier, later


def _read(path: Path) -> Payloads:
    try:
        return decode_foreign(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _print(changes: Iterable[Change], words: tuple[str, str], style: str | None) -> None:
    if style_or_default(style) == "table":
        rows = (
            (words[each.gained], _in_words(each), each.ta, each.cause, each.cause_uri)
            for each in changes
        )
        print_table(("change", "payload", "ta", "cause", "where"), rows)
        return
    records = (
        dict(zip(_COLUMNS, _values(each, words[each.gained]), strict=True)) for each in changes
    )
    print_records(records, _COLUMNS, style)


def _values(change: Change, word: str) -> tuple[object, ...]:
    ski = change.ski.hex().upper() if change.ski else None
    source = change.ta or None, change.uri, format_time(change.at)
    return (
        word,
        *change[:4],
        ski,
        change.provider,
        *source,
        change.cause,
        change.cause_code,
        change.cause_uri,
    )


def _in_words(change: Change) -> str:
    if change.prefix:
        return f"AS{change.asn} {change.prefix} up to /{change.max_length}"
    what = f"key {change.ski.hex().upper()}" if change.ski else f"provider AS{change.provider}"
    return f"AS{change.asn} {what}"
