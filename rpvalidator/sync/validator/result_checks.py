"""Refuses to publish a result with no usable anchor, no VRPs, or a fall beyond `--max-drop`."""

from rpvalidator.model.errors import HeldBackError, NotPublishedError
from rpvalidator.model.findings import Action, Finding, Reason
from rpvalidator.model.rules import OUR_OWN, Rule, Severity
from rpvalidator.model.times import MINUTE, format_time
from rpvalidator.objects.tal import Tal
from rpvalidator.store.publishing.tree import Point, Tree
from rpvalidator.store.runs import AnchorReport, Run
from rpvalidator.sync.settings import Settings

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


def refuse_emptiness(previous: Run, run: Run) -> None:
    """For when no repository answers. An anchor's own point can outlast all that is below it."""
    had, has = (any(anchor.vrps for anchor in each.trust_anchors) for each in (previous, run))
    if had and not has:
        raise NotPublishedError(
            "no repository could be fetched and all that is held has expired; check the network"
        )


def judge_drop(previous: Run, run: Run, settings: Settings) -> list[Finding]:
    before, after = previous.counts.vrps, run.counts.vrps
    percent = 100 * (before - after) / before if before else 0
    fall = f"from {before:,} to {after:,}, by {percent:.1f}%"
    too_large = settings.max_drop is not None and percent > settings.max_drop
    if too_large and not settings.accept_drop:
        now = {anchor.name: anchor.vrps for anchor in run.trust_anchors}
        worst = max(previous.trust_anchors, key=lambda each: each.vrps - now.get(each.name, 0))
        raise HeldBackError(
            f"the VRPs would fall {fall}, which is more than --max-drop (under {worst.name}, from "
            f"{worst.vrps:,} to {now.get(worst.name, 0):,}); the last result stands. "
            "`rpvalidator diff --held` lists the losses, and `rpvalidator sync --accept-drop` with "
            "the same options publishes the new result"
        )
    if too_large or (percent > _LARGE_DROP_PERCENT and before - after >= _LARGE_DROP_COUNT):
        return [Finding(Reason.of(Rule.LOCAL_LARGE_DROP, fall), "vrps", Action.PROCEEDED)]
    return []
