"""The health as a Nagios plugin's answer: an exit code, and a line with performance data."""

from pathlib import Path

from rpvalidator.model.errors import BusyError, StoreError
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_time
from rpvalidator.monitoring.health import judge_health, without_result
from rpvalidator.store.result import listings
from rpvalidator.store.result.published import open_published

_UNKNOWN = 3


def plugin_answer(
    data_dir: Path, clock: int, warning_age: int, critical_age: int
) -> tuple[int, str]:
    try:
        with open_published(data_dir, clock) as published:
            health = judge_health(published, warning_age=warning_age, critical_age=critical_age)
            failed = sum(each.state == "failed" for each in listings.fetches(published))
    except BusyError as error:  # the database needs an upgrade, and a sync holds it
        return unknown_answer(str(error))
    except StoreError as error:
        health = without_result(error)
        return health.state, _status_line(health.state.name, health.reasons)

    run = published.run
    fixed = f"as of {format_time(run.validated_at)} (--at)"
    when = fixed if run.fixed_time else published.age_in_words
    text = ", ".join(filter(None, [counted(run.counts.vrps, "VRP"), when, health.reasons]))
    figures = [f"age={published.age}s;{warning_age};{critical_age}"]
    figures += [f"{name}={value}" for name, value in run.counts._asdict().items()]
    figures += [f"failed_repositories={failed}"]
    return health.state, f"{_status_line(health.state.name, text)} | {' '.join(figures)}"


def unknown_answer(why: str) -> tuple[int, str]:
    """For a check that could not be made, which says nothing about the validator."""
    return _UNKNOWN, _status_line("UNKNOWN", why)


def _status_line(state: str, text: str) -> str:
    """A bar would begin the performance data, and a publisher chooses some of this text."""
    return printable(f"RPKI {state} - {text}").replace("|", "%7C")
