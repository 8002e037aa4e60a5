"""`rpvalidator sync`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from rpvalidator.cli.options import (
    option_name,
    state_options,
    sync_options,
    with_options,
)
from rpvalidator.cli.output import say
from rpvalidator.cli.system_config import check_fallback_for_writing
from rpvalidator.cli.verbose import showing_fetches
from rpvalidator.export.files import check_destination
from rpvalidator.export.refreshing import Exports
from rpvalidator.model.errors import Error
from rpvalidator.model.rules import Severity
from rpvalidator.model.text import counted
from rpvalidator.sync import systemd
from rpvalidator.sync.engine import Observer, Progress
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.failures import recorded_preparation
from rpvalidator.sync.processes import make_threads_cheap
from rpvalidator.sync.resident import stay_resident
from rpvalidator.sync.run import synchronise
from rpvalidator.sync.settings import SETTINGS_BY_KEYWORD, Settings
from rpvalidator.sync.validator.validator import Summary

_ANCHOR_UNUSABLE = 3


@click.command("sync")
@with_options(*sync_options())
# This has no variable or configuration key, because either would switch --max-drop off for good.
@click.option(
    "--accept-drop",
    is_flag=True,
    help="Publish even if the VRPs fall by more than --max-drop, or the clock seems wrong.",
)
@click.option("--resident", is_flag=True, hidden=True)  # only `serve` gives these two
@click.option("--interval", type=int, hidden=True)
@state_options
def command(quiet: bool, verbose: bool, resident: bool, **options: Any) -> int:
    """Fetch and validate the RPKI, and publish the result.

    \b
    Exit 0   published; other people's broken repositories are findings
    Exit 1   nothing was published, or only an export failed
    Exit 2   an argument, the configuration or a TAL is wrong
    Exit 3   published, but a trust anchor was unusable
    Exit 75  another sync is using the data directory
    """
    quiet = quiet and not verbose
    check_fallback_for_writing(options["data_dir"], quiet=quiet)
    with recorded_preparation(options["data_dir"], SystemClock()):
        settings = _settings_from(options)
        for _, path in options["export"]:
            check_destination(path, settings.data_dir)
    make_threads_cheap()
    exports = Exports(settings.data_dir, options["export"])
    if verbose:
        click.get_current_context().with_resource(showing_fetches(dated=not resident))
    if resident:
        config = click.get_current_context().meta.get("config_in_use")
        stay_resident(settings, config, _ResidentReporter(exports, quiet=quiet).published)
        return 0

    with _progress_bars(shown=sys.stderr.isatty() and not (quiet or verbose)) as show:
        observer = _SingleSyncObserver(settings.data_dir, exports, show, quiet=quiet)
        clock = systemd.watched_clock(settings.policy.limits.run_seconds)
        summary = synchronise(settings, observer, clock)
    if observer.export_failure:
        raise Error(observer.export_failure)
    if summary.unusable_anchors or not quiet:
        for problem in (*_problems(summary), *exports.omissions):
            say(f"rpvalidator: {problem}")
        say(summary_line(summary))
    if summary.unusable_anchors:
        return _ANCHOR_UNUSABLE
    systemd.notify("READY=1")  # only now, so that every other exit fails `systemctl start`
    return 0


class _SingleSyncObserver(Observer):
    def __init__(
        self, data_dir: Path, exports: Exports, show: Callable[[Progress], None], *, quiet: bool
    ) -> None:
        self.export_failure: str | None = None
        self._data_dir, self._exports, self._show, self._quiet = data_dir, exports, show, quiet

    def borrowing(self) -> None:
        if not self._quiet:
            say(
                f"rpvalidator: `serve` is syncing in {self._data_dir}. It pauses for this sync "
                "and serves the result. Then it resumes with its own settings, and fetches any "
                "slow repository"
            )

    def progress(self, progress: Progress) -> None:
        self._show(progress)

    def published(self, summary: Summary) -> str | None:
        self.export_failure = _export(self._exports, summary)
        return self.export_failure


class _ResidentReporter:
    """For the child of `serve`. A lasting problem is printed once, not at each publication."""

    def __init__(self, exports: Exports, *, quiet: bool) -> None:
        self._exports, self._quiet = exports, quiet
        self._printed: list[str] = []

    def published(self, summary: Summary) -> str | None:
        """Returns why the export failed, or None."""
        problems = _problems(summary)
        is_due = summary.is_news or self._exports.are_behind(summary.run)
        failure = _export(self._exports, summary) if is_due else None
        problems += self._exports.omissions
        if summary.unusable_anchors or not self._quiet:
            for problem in problems:
                if problem not in self._printed:
                    say(problem)
            if not summary.is_renewal:
                say(summary_line(summary))
        self._printed = problems
        return failure


def _problems(summary: Summary) -> list[str]:
    serious = (each for each in summary.own_findings if each.severity != Severity.NOTICE)
    return [each.reason.message for each in serious]


def _export(exports: Exports, summary: Summary) -> str | None:
    """Returns why the export failed, or None."""
    try:
        exports.write(summary.run)
    except Error as error:
        return f"the run is published, but its export failed: {error}"
    return None


def _settings_from(options: dict[str, Any]) -> Settings:
    keywords = {}
    for keyword, declared in SETTINGS_BY_KEYWORD.items():
        value = options[option_name(declared.flag)]
        keywords[keyword] = not value if declared.flag.startswith("--no-") else value
    settings = Settings.from_keywords(options["data_dir"], keywords)
    return replace(settings, accept_drop=options["accept_drop"], interval=options["interval"])


def summary_line(summary: Summary) -> str:
    counts = summary.run.counts
    failed = sum(fetch.state == "failed" for fetch in summary.fetches)
    parts = [
        f"Published {counts.of_payloads()} in {summary.run.seconds:.1f} s",
        counts.of_findings(),
    ]
    if failed:
        repositories = counted(len(summary.fetches), "repository", "repositories")
        parts.append(f"{failed} of {repositories} failed")
    if summary.unusable_anchors:
        parts.append(f"unusable trust anchors: {', '.join(summary.unusable_anchors)}")
    if counts.errors or counts.warnings:
        parts.append("see `rpvalidator warnings`")
    return "; ".join(parts)


@contextmanager
def _progress_bars(*, shown: bool) -> Iterator[Callable[[Progress], None]]:
    if not shown:
        yield lambda progress: None
        return

    from rich import progress as rich
    from rich.console import Console

    columns = (
        "{task.description}",
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TimeElapsedColumn(),
    )
    with rich.Progress(*columns, console=Console(stderr=True), transient=True) as bars:
        fetching = bars.add_task("Repositories", total=None)
        judging = bars.add_task("Publication points", total=None)

        def show(now: Progress) -> None:
            bars.update(fetching, completed=now.repositories_done, total=now.repositories or None)
            bars.update(judging, completed=now.points_done, total=now.points or None)

        yield show
