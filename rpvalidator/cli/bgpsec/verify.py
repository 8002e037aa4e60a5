"""`rpvalidator bgpsec verify`."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, get_args

import click

from rpvalidator.bgpsec import KeySet, Session, read_router_certificates
from rpvalidator.bgpsec.input_files import Numbered, read_credential, read_messages
from rpvalidator.bgpsec.route_states import Route, verify_routes, with_origin_state
from rpvalidator.bgpsec.validation import State
from rpvalidator.cli.bgpsec.options import attribute_type_option, speaker_options
from rpvalidator.cli.options import query_options
from rpvalidator.cli.output import last_result, print_records, print_table, say
from rpvalidator.cli.setting_options import setting
from rpvalidator.cli.value_types import ASN, FILE, PATH
from rpvalidator.model.errors import NoResultError
from rpvalidator.model.text import counted
from rpvalidator.routes.route_states import OriginChecker
from rpvalidator.store.result import served_payloads
from rpvalidator.sync.processes import usable_cores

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
@speaker_options
@click.option("--peer-as", type=ASN, help="The sender's AS.  [default: the newest segment's AS]")
@click.option("--allow-pcount-zero", is_flag=True, help="Let the peer set pCount to 0.")
@click.option(
    "--router-cert",
    type=FILE,
    multiple=True,
    help="Take this certificate's key on trust, in place of the last run's keys.",
)
@attribute_type_option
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
    trusted = [
        key for path in router_cert for key in read_credential(path, read_router_certificates)
    ]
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
        judged = _in_threads(
            partial(verify_routes, session, keys), read_messages(file), jobs or usable_cores()
        )
        counts, origins = _StateCounts(), OriginChecker(published) if published else None
        routes = (with_origin_state(each, origins) for each in judged)
        _print_routes(map(counts.count, routes), style)
    counts.report()


def _in_threads(
    verify: Callable[[list[Numbered]], list[Route]], messages: Iterator[Numbered], jobs: int
) -> Iterator[Route]:
    """The curve arithmetic lets go of the GIL. `Executor.map` would read the whole stream first."""
    pending: deque[Future[list[Route]]] = deque()
    with ThreadPoolExecutor(jobs) as pool:
        while batch := list(islice(messages, _BATCH)):
            pending.append(pool.submit(verify, batch))
            if len(pending) > jobs:
                yield from pending.popleft().result()
        for each in pending:
            yield from each.result()


class _StateCounts:
    def __init__(self) -> None:
        self._states: Counter[str] = Counter()
        self._remedies: set[str] = set()

    def count(self, route: Route) -> Route:
        self._states[route["state"]] += 1
        if "--attribute-type" in (route["reason"] or ""):
            self._remedies.add(route["reason"])
        return route

    def report(self) -> None:
        for remedy in sorted(self._remedies):
            say(f"rpvalidator: {remedy}")
        states = self._states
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
