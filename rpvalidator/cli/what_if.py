"""`rpvalidator what-if`."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

import click

from rpvalidator.cli.options import input_name, local_as_option, query_options
from rpvalidator.cli.output import last_result, say
from rpvalidator.cli.route_lists import print_routes
from rpvalidator.cli.value_types import FILE, Parsed, choice
from rpvalidator.model.errors import InputError, naming, reading
from rpvalidator.model.payloads import VrpRow
from rpvalidator.model.text import counted
from rpvalidator.routes import aspa
from rpvalidator.routes.many_routes import BAD_ROWS_NAMED
from rpvalidator.routes.readers.columns import Announcement, BadRow
from rpvalidator.routes.readers.opening import announcements, opened
from rpvalidator.routes.what_if import COLUMNS, Proposal, Rehearsal, parse_aspa, parse_roa
from rpvalidator.slurm.reader import Slurm, decode_slurm, unite

_BAD_INPUT, _WOULD_BREAK = 2, 3

_roa_option = partial(click.option, type=Parsed("roa", parse_roa), multiple=True)


@click.command("what-if")
@click.option(
    "--input",
    "-i",
    "source",
    type=FILE,
    required=True,
    help="A list or table of routes, as for `validate`; - for stdin.",
)
@_roa_option("--add-roa", help="Such as '192.0.2.0/24 AS64496' or '192.0.2.0/24-28 AS64496'.")
@_roa_option("--remove-roa", help="Withdraw this VRP. Write it as for --add-roa.")
@click.option(
    "--set-aspa",
    type=Parsed("aspa", parse_aspa),
    multiple=True,
    help="Replace a customer's providers, such as 'AS64496 AS64510 AS64511'.",
)
@click.option("--slurm", type=FILE, multiple=True, help="Apply these local exceptions too.")
@click.option(
    "--from",
    "role",
    type=choice(aspa.Role),
    help="Also check the AS paths against the ASPAs. Every neighbour gets this role.",
)
@local_as_option
@query_options
def command(
    source: Path,
    add_roa: tuple[VrpRow, ...],
    remove_roa: tuple[VrpRow, ...],
    set_aspa: tuple[tuple[int, frozenset[int]], ...],
    slurm: tuple[Path, ...],
    role: str | None,
    local_as: int | None,
    style: str,
    data_dir: Path,
) -> int:
    """List the routes whose state a ROA, ASPA or SLURM file would change.

    Nothing is stored. You may repeat and combine the changes.

    \b
    Exit 0  no route would become invalid
    Exit 2  an argument is wrong, or some of the input could not be read
    Exit 3  a route would become invalid
    """
    if not (add_roa or remove_roa or set_aspa or slurm):
        raise click.UsageError("give --add-roa, --remove-roa, --set-aspa or --slurm")
    if set_aspa and not role:
        raise click.UsageError("--set-aspa needs --from, which says what the neighbours are to you")
    if len(dict(set_aspa)) < len(set_aspa):
        raise click.UsageError("give all of a customer's providers in one --set-aspa")
    proposal = Proposal(add_roa, remove_roa, dict(set_aspa), unite(list(map(_read_slurm, slurm))))
    name, bad_rows = input_name(source), 0

    def routes() -> Iterator[Announcement]:
        nonlocal bad_rows
        with naming(name), opened(source) as (start, stream):
            for each in announcements(start, stream, local_as):
                if not isinstance(each, BadRow):
                    yield each
                elif (bad_rows := bad_rows + 1) <= BAD_ROWS_NAMED:
                    say(f"rpvalidator: {name}: line {each.line}: {each.message}")

    with last_result(data_dir) as published:
        rehearsal = Rehearsal(published, proposal, aspa.Role(role) if role else None)
    changes = rehearsal.changes(routes())
    first = list(islice(changes, 1))  # so that nothing is printed if the file is not a list
    print_routes(chain(first, changes), COLUMNS, style, mark="")
    if role and not rehearsal.paths:
        raise InputError(f"{name} has no AS paths from neighbours, so no ASPA state was checked")
    of_paths = f", {rehearsal.paths:,} with a path" if role else ""
    left_out = f"; {counted(bad_rows, 'bad row')} left out" if bad_rows else ""
    if rehearsal.bad_paths:
        left_out += f"; {counted(rehearsal.bad_paths, 'path')} could not be read"
    say(
        f"{counted(rehearsal.routes, 'route')}{of_paths}: {rehearsal.changed:,} would change, "
        f"{rehearsal.broken:,} would become invalid{left_out}"
    )
    return _WOULD_BREAK if rehearsal.broken else _BAD_INPUT if left_out else 0


def _read_slurm(path: Path) -> Slurm:
    with reading(path, "SLURM file"):
        return decode_slurm(str(path), path.read_bytes())
