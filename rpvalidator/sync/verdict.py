"""Whether each trust anchor was usable, and what to tell the operator when none was."""

from rpvalidator.model.findings import Finding
from rpvalidator.model.rules import Rule, Severity
from rpvalidator.model.times import format_time
from rpvalidator.objects.tal import Tal
from rpvalidator.store.records import AnchorReport
from rpvalidator.store.tree import Point, Tree
from rpvalidator.sync.settings import Settings

_OF_THE_NETWORK = {Rule.FETCH_UNREACHABLE, Rule.FETCH_TIMEOUT}
_OF_THE_CLOCK = {
    Rule.PATH_EXPIRED,
    Rule.PATH_NOT_YET_VALID,
    Rule.MANIFEST_EXPIRED,
    Rule.MANIFEST_PREMATURE,
    Rule.MANIFEST_STALE,
}


def anchor_reports(tals: list[Tal], tree: Tree) -> tuple[AnchorReport, ...]:
    below: dict[str, list[Point]] = {name: [] for name in sorted(tal.name for tal in tals)}
    for point in tree:
        if point.reached:
            below[point.ta].append(point)
    return tuple(
        AnchorReport(
            name,
            usable=any(point.usable for point in points if point.parent is None),
            points=len(points),
            valid_objects=sum(point.valid_files for point in points),
            invalid_objects=sum(point.invalid_files for point in points),
            ignored_objects=sum(point.ignored_files for point in points),
            vrps=sum(point.vrp_count for point in points),
        )
        for name, points in below.items()
    )


def why_nothing_is_usable(findings: list[Finding], settings: Settings, now: int) -> str:
    causes = [
        each
        for each in findings
        if each.rule not in (Rule.TA_UNUSABLE, Rule.LOCAL_DATABASE_REBUILT)
        and each.severity != Severity.NOTICE
    ]
    if not causes:
        remedy = (
            "sync once without --offline"
            if settings.offline
            else "allow rsync, or add an HTTPS URI"
        )
        return f"no trust anchor certificate is held or can be fetched; {remedy}"

    of_publishers = [each for each in causes if each.rule is not Rule.LOCAL_RSYNC_MISSING] or causes
    first = of_publishers[0]
    example = f"{first.uri}: {first.breach.message} [{first.breach.code}]"
    if all(each.rule in _OF_THE_NETWORK for each in of_publishers):
        return (
            f"no trust anchor can be reached, so the network seems to be down ({example}); "
            "check it and any proxy, or try `rpvalidator demo`, which needs no network"
        )
    message = f"no trust anchor is usable ({example})"
    if any(each.rule in _OF_THE_CLOCK for each in causes):
        return f"{message}; is the time really {format_time(now)}?"
    return message
