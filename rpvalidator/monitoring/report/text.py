"""The report as wrapped plain text for mail. The overview has a limited length."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from textwrap import wrap

from rpvalidator.explain.advice import advice_for
from rpvalidator.explain.text import first_few
from rpvalidator.model.rules import OUR_OWN, WATCHED
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_time
from rpvalidator.monitoring.report.contents import FindingGroup, Report, ReportItem, host_of
from rpvalidator.store.runs import Sample

_WIDTH = 78
_MOST_REPOSITORIES = 10  # shown in detail; the table has them all
_MOST_RULES = 4
_MOST_OF_A_RULE = 2
_MOST_FINDINGS = 20  # in each of three sections: watched, our own and resolved
_MOST_LISTED = 8
_CHART_WIDTH, _CHART_HEIGHT = 60, 4
_LABELS = {"lost": "lost", "never_served": "claimed", "at_risk": "at risk"}


def report_text(report: Report) -> Iterator[str]:
    lines = _notice(report) if report.host else _overview(report)
    return (printable(line.rstrip()) + "\n" for line in lines)


def notice_opening(report: Report) -> str:
    when = format_time(report.run.validated_at)
    opening = f"To the administrator of {report.host}: when we validated your repository at {when}"
    if not report.publishers.items:
        earlier = " What we found earlier is listed below." if report.resolved else ""
        return f"{opening}, we found nothing wrong.{earlier}"
    return (
        f"{opening}, we found the following. Networks that validate routes no longer see a lost "
        "VRP. A claimed VRP is in an object that we could never use. A VRP at risk is still "
        "served, but its publication point needs repair. Please make the repairs, or pass this on "
        "to the CAs concerned."
    )


def _overview(report: Report) -> Iterator[str]:
    yield from _wrapped(f"{report.title}: {report.headline}")
    yield from _wrapped(report.about_the_run)
    yield f"Health: {report.health.state.name}"
    if report.watched:
        yield from _heading("Watched routes")
        yield from _first_in_full(report.watched, "`rpvalidator watch`")
    if report.own or report.other_problems:
        yield from _heading("Our own problems")
        for warning in report.other_problems:
            yield from _wrapped(warning, "  ")
        yield from _first_in_full(report.own, "`rpvalidator warnings`")
    if report.repositories:
        yield from _heading("Publishers' problems")
        yield from _table(report.repositories)
    for group in report.repositories[:_MOST_REPOSITORIES]:
        yield from _repository(group)
    others = len(report.repositories) - _MOST_REPOSITORIES
    yield from _and_more(others, "host", "`rpvalidator report --repository HOST`")
    yield from _resolved(report, _MOST_FINDINGS)
    if report.vrp_history.runs > 1:
        yield from _heading(f"VRPs over {counted(report.vrp_history.runs, 'run')}")
        yield from _chart(report.vrp_history.samples)


def _notice(report: Report) -> Iterator[str]:
    """Nothing is left out, since the reader cannot ask our validator for the rest."""
    yield from (f"Subject: {report.title}", "")
    yield from _wrapped(notice_opening(report))
    if report.publishers.items:
        yield from ("", *_wrapped(report.headline))
    for items in report.publishers.by_rule():
        yield from _rule(items, None)
    yield from _resolved(report, len(report.resolved))
    yield from ("", f"Found by rpvalidator {report.run.version}. Times are UTC.")


def _heading(text: str, underline: str = "=") -> Iterator[str]:
    yield from ("", text, underline * min(len(text), _WIDTH))


def _wrapped(text: str, margin: str = "", label: str = "") -> list[str]:
    """A URI is never broken, so that it can be copied."""
    return wrap(
        printable(text),
        _WIDTH,
        initial_indent=margin + label,
        subsequent_indent=margin + " " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _field(label: str, text: str) -> list[str]:
    return _wrapped(text, "    ", f"{label:<9}")


def _and_more(count: int, noun: str, command: str) -> Iterator[str]:
    if count > 0:
        yield from ("", *_wrapped(f"And {counted(count, f'more {noun}')}: see {command}.", "  "))


def _first_in_full(items: Sequence[ReportItem], command: str) -> Iterator[str]:
    for item in items[:_MOST_FINDINGS]:
        yield from _rule([item], None)
    yield from _and_more(len(items) - _MOST_FINDINGS, "finding", command)


def _table(groups: Sequence[FindingGroup]) -> Iterator[str]:
    yield "    new continuing  VRPs lost   claimed   at risk  repository"
    for each in groups:
        vrps = f"{each.cost.lost:10,} {each.cost.never_served:9,} {each.cost.at_risk:9,}"
        yield f"{each.new:7,} {each.continuing:10,} {vrps}  {each.name}"


def _repository(group: FindingGroup) -> Iterator[str]:
    yield from _heading(group.name, "-")
    rules = group.by_rule()[:_MOST_RULES]
    for items in rules:
        yield from _rule(items, _MOST_OF_A_RULE)
    others = len(group.items) - sum(len(items[:_MOST_OF_A_RULE]) for items in rules)
    yield from _and_more(others, "finding", f"`rpvalidator report --repository {group.name}`")


def _rule(items: Sequence[ReportItem], most: int | None) -> Iterator[str]:
    first = items[0].finding
    times = f", {len(items):,} times" if len(items) > 1 else ""
    yield ""
    yield from _wrapped(
        f"{items[0].state.upper()} {first.label}: {first.code} ({first.reference}){times}"
    )
    yield from _wrapped(advice_for(first.code), "  ")
    for item in items[:most]:
        yield from _item(item, most and _MOST_LISTED)


def _item(item: ReportItem, most: int | None) -> Iterator[str]:
    finding = item.finding
    yield f"  * {finding.uri}"
    yield from _wrapped(finding.message, "    ")
    if finding.files:
        yield from _field("files", first_few(finding.files[:most], len(finding.files)))
    yield from _field("action", finding.action)
    for name, examples in item.cost.examples.items():
        if count := getattr(item.cost, name):
            listed = first_few(examples[:most], count)
            yield from _field(_LABELS[name], f"{counted(count, 'VRP')}: {listed}")
    yield from _field("since", item.period)
    for contact in item.contacts:
        yield from _field("contact", str(contact))


def _resolved(report: Report, most: int) -> Iterator[str]:
    """Watched routes, our own problems and the publishers' each have room for `most` entries."""
    if report.resolved:
        yield from _heading(f"Resolved since {format_time(report.since)}")
    for _, part in groupby(report.resolved, _whose):
        items = list(part)
        if len(items) > most:
            yield from _summed_up(items, most)
            continue
        for item in items:
            yield f"  * {_code_and_letter(item)}  {item.finding.uri}"
            yield from _wrapped(item.finding.message, "    ")
            yield from _field("from", item.period)


def _whose(item: ReportItem) -> tuple[bool, bool]:
    return item.finding.code in WATCHED, item.finding.code in OUR_OWN


def _summed_up(items: Sequence[ReportItem], most: int) -> Iterator[str]:
    """One entry for each host and code. The largest come first."""
    together = defaultdict[str, list[ReportItem]](list)
    for item in items:
        together[f"{_code_and_letter(item)}  {host_of(item.finding)}"].append(item)
    shown = sorted(together.items(), key=lambda each: -len(each[1]))[:most]
    for name, same in shown:
        start = min(each.started_at for each in same)
        end = max(each.ended_at or 0 for each in same)
        yield f"  * {name}: {counted(len(same), 'finding')}"
        yield from _field("from", f"{format_time(start)} to {format_time(end)}")
    others = len(items) - sum(len(same) for _, same in shown)
    yield from _and_more(others, "finding", "`rpvalidator report --format json`")


def _code_and_letter(item: ReportItem) -> str:
    finding = item.finding
    return f"{finding.code} (warning {finding.letter})" if finding.letter else finding.code


def _chart(samples: Sequence[Sample]) -> Iterable[str]:
    """ASCII, which every mail reader shows. A column of several runs shows their lowest."""
    count, width = len(samples), min(len(samples), _CHART_WIDTH)
    counts = [each.vrps for each in samples]
    columns = [min(counts[n * count // width : (n + 1) * count // width]) for n in range(width)]
    low, high = min(counts), max(counts)
    top = _CHART_HEIGHT - 1 if high > low else 0
    for level in range(top, -1, -1):
        least = low + (high - low) * (level - 0.5) / (top or 1)
        scale = f"{high:,}" if level == top else "" if level else f"{low:,}"
        yield f"{scale:>11} |" + "".join("#" if each >= least else " " for each in columns)
    yield f"{'':>13}{format_time(samples[0].at)} to {format_time(samples[-1].at)}"
