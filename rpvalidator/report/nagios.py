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
    when = (
        f"as of {format_time(run.validated_at)} (--at)"
        if run.fixed_time
        else published.age_in_words
    )
    text = f"{counted(run.counts.vrps, 'VRP')}, {when}"
    state = _CRITICAL if age > critical_age else _WARNING if age > warning_age else _OK
    if not run.counts.vrps or published.is_ahead_of_clock:
        state = max(state, _WARNING)
    if any(each.code == Rule.LOCAL_LARGE_DROP for each in reports.findings(published)):
        state, text = max(state, _WARNING), f"{text}, {run.vrps_lost:,} lost in the last run"
    if unusable:
        state, text = max(state, _WARNING), f"{text}, unusable trust anchors: {' '.join(unusable)}"
    if fetches and failed == len(fetches):
        state, text = max(state, _WARNING), f"{text}, no repository answers"
    figures = " ".join(f"{name}={value}" for name, value in run.counts._asdict().items())
    return (
        state,
        f"{text} | age={age}s;{warning_age};{critical_age} {figures} failed_repositories={failed}",
    )
