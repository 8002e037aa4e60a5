"""`rpvalidator bgpsec verify`."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any, get_args

import click

from rpvalidator.bgpsec import KeySet, Session, Verdict, read_router_certificates, verify_many
from rpvalidator.bgpsec.validation import State
from rpvalidator.cli.bgpsec import inputs
from rpvalidator.cli.options import query_options
from rpvalidator.cli.output import last_result, print_records, print_table, say
from rpvalidator.cli.setting_options import setting
from rpvalidator.cli.value_types import ASN, FILE, PATH
from rpvalidator.model.errors import NoResultError
from rpvalidator.model.text import counted
from rpvalidator.routes.route_states import OriginChecker
from rpvalidator.store.result import served_payloads
from rpvalidator.sync.processes import usable_cores

Route = dict[str, Any]

_BATCH = 200
_COLUMNS = ("message", "prefix", "state", "origin_asn", "origin_state", "as_path", "hops", "reason")
_HEADINGS = ("message", "prefix", "path", "origin", "hop", "pcount", "key", "signature", "reason")
_JOBS = setting(
    "--jobs",
    "Threads that verify.  [default: one for each core]",
    type=click.IntRange(1, 256),
    metavar="N",
)


@click.command("verify", params=[_JOBS])
@click.argument("file", type=PATH)
@inputs.speaker_options
@click.option("--peer-as", type=ASN, help="The sender's AS.  [default: the newest segment's AS]")
@click.option("--allow-pcount-zero", is_flag=True, help="Let the peer set pCount to 0.")
@click.option(
    "--router-cert",
    type=FILE,
    multiple=True,
    help="Take this certificate's key on trust, in place of the last run's keys.",
)
@inputs.attribute_type_option
@query_options
def command(
    file: Path,
    router_cert: tuple[Path, ...],
    jobs: int | None,
    style: str,
    data_dir: Path,
    **peering: Any,
) -> None:
    """Validate the path of each UPDATE in FILE: binary or hex, or - for standard input."""
    session = Session(**peering)
    certified = (inputs.read_credential(path, read_router_certificates) for path in router_cert)
    trusted = list(chain.from_iterable(certified))
    with ExitStack() as stack:
        try:
            published = stack.enter_context(last_result(data_dir))
        except NoResultError as error:
            if not trusted:
                raise NoResultError(f"{error}, or give keys with --router-cert") from None
            published = None
        keys = KeySet(
            served_payloads.router_keys(published) if published and not trusted else trusted
        )
        origins = OriginChecker(published) if published else None
        verdicts = _in_threads(inputs.read_messages(file), session, keys, jobs or usable_cores())
        routes = (route for each in verdicts for route in _routes_of(*each, session, origins))
        _print_with_summary(routes, style)


def _in_threads(
    messages: Iterator[inputs.Numbered], session: Session, keys: KeySet, jobs: int
) -> Iterator[tuple[int, Verdict]]:
    """The curve arithmetic lets go of the GIL. `Executor.map` would read the whole stream first."""
    updates = (each for each in messages if inputs.may_be_update(each[1]))
    pending: deque[Future[list[tuple[int, Verdict]]]] = deque()
    with ThreadPoolExecutor(jobs) as pool:
        while batch := dict(islice(updates, _BATCH)):
            verdicts = zip(batch, verify_many(batch.values(), session, keys), strict=True)
            pending.append(pool.submit(list, verdicts))
            if len(pending) > jobs:
                yield from pending.popleft().result()
        for each in pending:
            yield from each.result()


def _routes_of(
    number: int, verdict: Verdict, session: Session, origins: OriginChecker | None
) -> Iterator[Route]:
    """A record for each prefix announced, or one for an UPDATE that has none."""
    usable = verdict.update if verdict.state != "malformed" and verdict.prefixes else None
    as_path = usable.as_path if usable else None
    origin = as_path.origin(session.public_as) if as_path else None
    hops = [hop._asdict() | {"ski": hop.ski.hex().upper()} for hop in verdict.hops]
    for prefix in verdict.prefixes or [None]:
        checked = origins.state_of(prefix, origin) if origins and usable and prefix else None
        yield {
            "message": number,
            "prefix": str(prefix) if prefix else None,
            "state": verdict.state,
            "reason": verdict.reason,
            "as_path": str(as_path) if as_path else None,
            "origin_asn": origin,
            "origin_state": checked[0] if checked else None,
            "hops": hops,
        }


def _print_with_summary(routes: Iterable[Route], style: str) -> None:
    states: Counter[str] = Counter()
    remedies = set()

    def count(route: Route) -> Route:
        states[route["state"]] += 1
        if "--attribute-type" in (route["reason"] or ""):
            remedies.add(route["reason"])
        return route

    _print_routes(map(count, routes), style)
    for remedy in sorted(remedies):
        say(f"rpvalidator: {remedy}")
    if not states:
        say("rpvalidator: none of the messages is an UPDATE")
    elif states.total() > 1:
        parts = (f"{states[state]:,} {state}" for state in get_args(State) if states[state])
        say(f"{counted(states.total(), 'result')}: {', '.join(parts)}")


def _print_routes(routes: Iterable[Route], style: str) -> None:
    if style == "table":
        print_table(_HEADINGS, chain.from_iterable(map(_rows, routes)))
        return
    if style == "csv":
        brief = "AS{asn}:{ski}:{verdict}".format_map
        routes = (route | {"hops": list(map(brief, route["hops"]))} for route in routes)
    print_records(routes, _COLUMNS, style)


def _rows(route: Route) -> Iterator[list[object]]:
    """A row for each hop. The first row also has the route's own fields."""
    lead = [route["message"], route["prefix"], route["state"], route["origin_state"]]
    reason = route["reason"]
    hops = [[f"AS{hop['asn']}", hop["pcount"], hop["ski"], hop["verdict"]] for hop in route["hops"]]
    for hop in hops or [[None] * 4]:
        yield [*lead, *hop, reason]
        lead, reason = [None] * len(lead), None
