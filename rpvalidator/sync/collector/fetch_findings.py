"""The state of each repository, and the findings about fetching, for a published result."""

from collections import defaultdict
from collections.abc import Iterator

from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.repository import Address, Transport
from rpvalidator.model.rules import Rule
from rpvalidator.store.runs import FetchReport
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.collector.sources import Source
from rpvalidator.validation.diagnosis import some_of

_BY_HARM = (Action.RSYNC, Action.HELD, Action.NOTHING)


def fetch_reports(collector: Collector) -> Iterator[FetchReport]:
    wanted = collector.wanted
    for repository in collector.repositories():
        address, health, held = repository.address, repository.health, repository.held_version
        error = collector.error_of(address)
        last_error = error if wanted else health.error  # an offline run hides no outage
        is_fetched = address in wanted and collector.has_tried(address)
        yield FetchReport(
            uri=address.uri,
            transport=address.transport.value,
            state="failed" if error else "ok" if is_fetched else "held",
            objects=repository.file_count,
            serial=str(held.serial) if held.session else None,
            fetched_at=_whole(health.fetched_at),
            seconds=health.seconds,
            error=last_error.message if last_error else None,
            attempted_at=_whole(health.attempted_at),
            failing_since=_whole(health.failing_since),
            next_try=_whole(collector.next_try(address)),
        )


def _whole(seconds: float | None) -> int | None:
    return None if seconds is None else int(seconds)


def fetch_findings(collector: Collector) -> Iterator[Finding]:
    """Each finding has its repository's URI."""
    wanted = collector.wanted
    for repository in collector.repositories():
        address = repository.address
        if error := collector.error_of(address):
            # Points may differ in what served them. The worst is reported.
            actions = (_instead(collector, each) for each in wanted[address].sources)
            worst = max(actions, key=_BY_HARM.index, default=Action.NOTHING)
            yield Finding(error, address.uri, worst)
        for note, action in repository.held_version.notes:
            yield Finding(note, address.uri, action)
    for address, directories in _intrusions(collector):
        what = Reason.of(Rule.RRDP_FOREIGN_URI, some_of(directories))
        yield Finding(what, address.uri, Action.IGNORED)


def _instead(collector: Collector, source: Source) -> Action:
    if source.copy is None:
        return Action.NOTHING
    address = source.copy.address
    answers = collector.has_tried(address) and not collector.error_of(address)
    return Action.RSYNC if answers and address in collector.wanted else Action.HELD


def _intrusions(collector: Collector) -> Iterator[tuple[Address, list[str]]]:
    """RRDP repositories that serve a directory whose CA publishes in another repository."""
    read, held = defaultdict[Address, set[str]](set), dict[Address, Source]()
    for source in collector.sources:
        if source.copy and source.points and source.copy.address.transport is Transport.RRDP:
            read[source.copy.address].update([point.directory for point in source.points])
            held[source.copy.address] = source
    read_anywhere = set[str]().union(*read.values())
    for address in sorted(held):
        if foreign := (held[address].directories.keys() - read[address]) & read_anywhere:
            yield address, list(foreign)
