"""The last run as a Nagios plugin's answer: an exit code, and a line with performance data."""

from pathlib import Path

from rpvalidator.model.errors import StoreError
from rpvalidator.model.rules import Rule
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_time
from rpvalidator.store.result import reports
from rpvalidator.store.result.published import Published, open_published

_NAGIOS_STATES = ("OK", "WARNING", "CRITICAL")
_OK, _WARNING, _CRITICAL = range(3)


def plugin_answer(
    data_dir: Path, clock: int, warning_age: int, critical_age: int
) -> tuple[int, str]:
    try:
        with open_published(data_dir, clock) as published:
            state, text = _check(published, warning_age, critical_age)
    except StoreError as error:
        state, text = _CRITICAL, str(error)
    return state, printable(f"RPKI {_NAGIOS_STATES[state]} - {text}")


def _check(published: Published, warning_age: int, critical_age: int) -> tuple[int, str]:
    run, age = published.run, published.age
    unusable = [anchor.name for anchor in run.trust_anchors if not anchor.usable]
    fetches = reports.fetches(published)
    failed = sum(fetch.state == "failed" for fetch in fetches)
    fixed = f"as of {format_time(run.validated_at)} (--at)"
    when = fixed if run.fixed_time else published.age_in_words
    warnings = []
    if any(each.code == Rule.LOCAL_LARGE_DROP for each in reports.findings(published)):
        warnings.append(f"{run.vrps_lost:,} lost in the last run")
    if unusable:
        warnings.append(f"unusable trust anchors: {' '.join(unusable)}")
    if fetches and failed == len(fetches):
        warnings.append("no repository answers")
    is_warning = warnings or age > warning_age or not run.counts.vrps or published.is_ahead_of_clock
    state = _CRITICAL if age > critical_age else _WARNING if is_warning else _OK
    text = ", ".join([counted(run.counts.vrps, "VRP"), when, *warnings])
    figures = " ".join(f"{name}={value}" for name, value in run.counts._asdict().items())
    figures = f"age={age}s;{warning_age};{critical_age} {figures} failed_repositories={failed}"
    return state, f"{text} | {figures}"
