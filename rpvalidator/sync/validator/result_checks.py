"""Why a result is not published: no usable anchor, a partial table, or a fall past `--max-drop`."""

from collections import Counter

from rpvalidator.model.ca_tree import Point
from rpvalidator.model.errors import HeldBackError
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import OUR_OWN, Rule, Severity
from rpvalidator.model.times import MINUTE, format_time
from rpvalidator.objects.tal import Tal
from rpvalidator.store.runs import AnchorReport, LastCounts
from rpvalidator.sync.collector.collector import Collector
from rpvalidator.sync.settings import Settings
from rpvalidator.sync.stored_tree import Tree
from rpvalidator.sync.validator.walk import Walk

# A fall is large when it is both of these; in a handful of VRPs, one is always a tenth.
_LARGE_DROP_PERCENT = 10
_LARGE_DROP_COUNT = 5
FALL_MEASURED_OVER = 10 * MINUTE  # in `serve`

_NO_CAUSE = OUR_OWN - {Rule.LOCAL_RSYNC_MISSING, Rule.LOCAL_BUG, Rule.LIMIT_RUN_TIME}
_NO_CAUSE -= {Rule.LOCAL_PROXY, Rule.LOCAL_CA_BUNDLE, Rule.LOCAL_DISK}
_NO_CAUSE |= {Rule.TA_SUCCESSOR_FAILED}
_OF_THE_NETWORK = {Rule.FETCH_UNREACHABLE, Rule.FETCH_TIMEOUT}
_OF_THE_CLOCK = {
    Rule.PATH_EXPIRED,
    Rule.PATH_NOT_YET_VALID,
    Rule.MANIFEST_EXPIRED,
    Rule.MANIFEST_PREMATURE,
    Rule.MANIFEST_STALE,
}


def anchor_reports(tals: list[Tal], tree: Tree) -> tuple[AnchorReport, ...]:
    """The publisher counts the objects, and counts the VRPs again without repeats."""
    below: dict[str, list[Point]] = {name: [] for name in sorted(tal.name for tal in tals)}
    for point in tree:
        if point.reached:
            below[point.ta].append(point)
    return tuple(
        AnchorReport(
            name,
            usable=any(point.usable for point in points if point.parent is None),
            points=len(points),
            vrps=sum(point.vrp_count for point in points),
        )
        for name, points in below.items()
    )


def why_nothing_is_usable(findings: list[Finding], settings: Settings, now: int) -> str:
    causes = [
        each for each in findings if each.rule not in _NO_CAUSE and each.severity != Severity.NOTICE
    ]
    if not causes:
        remedy = (
            "give the --tal of the last sync, or leave out --offline"
            if settings.offline
            else "allow rsync, or add an HTTPS URI"
        )
        return f"no trust anchor certificate is held or can be fetched; {remedy}"

    of_publishers = [each for each in causes if each.rule is not Rule.LOCAL_RSYNC_MISSING] or causes
    first = of_publishers[0]
    example = f"{first.uri}: {first.reason.message} [{first.reason.code}]"
    if all(each.rule in _OF_THE_NETWORK for each in of_publishers):
        return (
            f"no trust anchor can be reached, so the network seems to be down ({example}); "
            "check it and any proxy, or try `rpvalidator demo`, which needs no network"
        )
    message = f"no trust anchor is usable ({example})"
    if any(each.rule in _OF_THE_CLOCK for each in causes):
        return f"{message}; is the time really {format_time(now)}? An archive needs --at"
    if first.rule is Rule.FETCH_TLS:
        return f"{message}; a private HTTPS CA needs --ca-bundle"
    return message


def why_not_whole(collector: Collector, walk: Walk, now: int) -> str:
    if walk.killed:
        cause = "worker processes were killed; check the memory"
    elif walk.is_judging:
        cause = "there was no time to validate every publication point"
    elif collector.nothing_answers:
        cause = "no repository could be fetched; check the network"
    elif not collector.wanted:
        cause = "stored copies have lapsed; sync without --offline"
    else:
        errors = ((each.uri, collector.error_of(each)) for each in sorted(collector.wanted))
        failed = next((f" ({uri}: {error.message})" for uri, error in errors if error), "")
        cause = (
            f"not every repository had a fair try{failed}; check the network, and that today is "
            f"really {format_time(now)[:10]}"
        )
    return (
        "the result would lack over a hundredth of the VRPs, so good routes would be invalid: "
        f"{cause}. `rpvalidator sync --accept-drop` publishes it anyway"
    )


def judge_drop(
    before: LastCounts, after: LastCounts, max_drop: float | None, *, accept: bool
) -> list[Finding]:
    percent = 100 * (before.vrps - after.vrps) / before.vrps if before.vrps else 0
    fall = f"from {before.vrps:,} to {after.vrps:,}, by {percent:.1f}%"
    too_large = max_drop is not None and percent > max_drop
    if too_large and not accept:
        had, has = Counter(before.by_anchor), Counter(after.by_anchor)
        worst = max(had, key=lambda name: had[name] - has[name])
        raise HeldBackError(
            f"the VRPs would fall {fall}, which is more than --max-drop (under {worst}, from "
            f"{had[worst]:,} to {has[worst]:,}); the last result stands. "
            "`rpvalidator diff --held` lists the losses, and `rpvalidator sync --accept-drop` with "
            "the same options publishes the new result"
        )
    is_large = percent > _LARGE_DROP_PERCENT and before.vrps - after.vrps >= _LARGE_DROP_COUNT
    if too_large or is_large:
        return [Finding(Reason.of(Rule.LOCAL_LARGE_DROP, fall), "vrps", Action.PROCEEDED)]
    return []
