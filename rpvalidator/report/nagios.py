"""The health as a Nagios plugin's answer: an exit code, and a line with performance data."""

from pathlib import Path

from rpvalidator.health import State, judge_health, without_result
from rpvalidator.model.errors import StoreError
from rpvalidator.model.text import counted, printable
from rpvalidator.model.times import format_time
from rpvalidator.store.result import reports
from rpvalidator.store.result.published import open_published


def plugin_answer(
    data_dir: Path, clock: int, warning_age: int, critical_age: int
) -> tuple[int, str]:
    try:
        with open_published(data_dir, clock) as published:
            health = judge_health(published, warning_age=warning_age, critical_age=critical_age)
            failed = sum(each.state == "failed" for each in reports.fetches(published))
    except StoreError as error:
        health = without_result(error)
        return health.state, _status_line(health.state, health.reasons)

    run = published.run
    fixed = f"as of {format_time(run.validated_at)} (--at)"
    when = fixed if run.fixed_time else published.age_in_words
    text = ", ".join(filter(None, [counted(run.counts.vrps, "VRP"), when, health.reasons]))
    figures = [f"age={published.age}s;{warning_age};{critical_age}"]
    figures += [f"{name}={value}" for name, value in run.counts._asdict().items()]
    figures += [f"failed_repositories={failed}"]
    return health.state, f"{_status_line(health.state, text)} | {' '.join(figures)}"


def _status_line(state: State, text: str) -> str:
    """A bar would begin the performance data, and a publisher chooses some of this text."""
    return printable(f"RPKI {state.name} - {text}").replace("|", "%7C")
