"""`rpvalidator what-if`."""

from functools import partial
from pathlib import Path

import click

from rpvalidator.cli.options import local_as_option, query_options
from rpvalidator.cli.output import last_result, say
from rpvalidator.cli.route_lists import BAD_INPUT, print_routes, role_option, route_list
from rpvalidator.cli.value_types import FILE, Parsed
from rpvalidator.model.errors import reading
from rpvalidator.model.payloads import VrpRow
from rpvalidator.routes import what_if
from rpvalidator.routes.aspa import Role
from rpvalidator.slurm.reader import Slurm, decode_slurm, unite

_WOULD_BREAK = 3

_roa_option = partial(click.option, type=Parsed("roa", what_if.parse_roa), multiple=True)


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
    type=Parsed("aspa", what_if.parse_aspa),
    multiple=True,
    help="Replace a customer's providers, such as 'AS64496 AS64510 AS64511'.",
)
@click.option("--slurm", type=FILE, multiple=True, help="Apply these local exceptions too.")
@role_option
@local_as_option
@query_options
def command(
    source: Path,
    add_roa: tuple[VrpRow, ...],
    remove_roa: tuple[VrpRow, ...],
    set_aspa: tuple[tuple[int, frozenset[int]], ...],
    slurm: tuple[Path, ...],
    role: Role | None,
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
    exceptions = unite(list(map(_read_slurm, slurm)))
    with last_result(data_dir) as published:
        origins = what_if.OriginChanges(published, add_roa, remove_roa, exceptions)
        paths = what_if.PathChanges(published, dict(set_aspa), exceptions, role) if role else None
    rehearsal = what_if.Rehearsal(origins, paths)
    with route_list(source, local_as) as routes:
        print_routes(rehearsal.changes(routes), what_if.COLUMNS, style, mark="")
        say(rehearsal.summary(routes))
    return _WOULD_BREAK if rehearsal.broken else BAD_INPUT if routes.losses() else 0


def _read_slurm(path: Path) -> Slurm:
    with reading(path, "SLURM file"):
        return decode_slurm(str(path), path.read_bytes())
