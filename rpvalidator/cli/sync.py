"""`rpvalidator sync`."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from os.path import abspath
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rpvalidator.cli.destinations import check_destination
from rpvalidator.cli.options import state_options
from rpvalidator.cli.output import say
from rpvalidator.cli.setting_options import notify_options, reconfigure_option, sync_options
from rpvalidator.cli.system_config import why_not_to_use
from rpvalidator.export.refreshing import Exports
from rpvalidator.fetch.log import log
from rpvalidator.model.errors import BusyError, Error, InputError
from rpvalidator.model.rules import Severity
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.monitoring import systemd
from rpvalidator.monitoring.notifications import (
    HealthChange,
    Receivers,
    holding_outbox,
    look_after_a_sync,
    receivers,
)
from rpvalidator.serve.sync_child import run_child
from rpvalidator.store.attempts import Origin
from rpvalidator.store.database import upgrade
from rpvalidator.store.locks import check_owner
from rpvalidator.sync.engine import Observer, Progress
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.failures import recorded_preparation
from rpvalidator.sync.processes import make_threads_cheap
from rpvalidator.sync.run import synchronise
from rpvalidator.sync.settings import KEYWORDS, Settings
from rpvalidator.sync.validator.validator import Summary

_ANCHOR_UNUSABLE = 3
_OPTION_OF = {"tals": "tal", "limits": "limit", "rrdp": "no_rrdp", "rsync": "no_rsync"}
_OVERRIDES = (ParameterSource.COMMANDLINE, ParameterSource.ENVIRONMENT)


class _Lines(logging.Handler):
    def __init__(self, *, dated: bool) -> None:
        super().__init__()
        self._dated = dated

    def emit(self, record: logging.LogRecord) -> None:
        date = f"{format_time(int(record.created))} " if self._dated else ""
        with suppress(OSError):  # or a closed pipe would count as the repository's failure
            say(date + record.getMessage())


@contextmanager
def showing_fetches(*, dated: bool) -> Iterator[None]:
    """`serve` dates the lines of its child itself."""
    handler, level = _Lines(dated=dated), log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeHandler(handler)


@click.command("sync", params=[*sync_options(), *notify_options()])
# This has no variable or configuration key, because either would switch --max-drop off for good.
@click.option(
    "--accept-drop",
    is_flag=True,
    help="Publish even if the VRPs fall by more than --max-drop, or the clock seems wrong.",
)
@reconfigure_option
@click.option(
    "--upgrade-only",
    is_flag=True,
    help="Only upgrade the database of an older release. Fetch and publish nothing.",
)
@click.option("--continuous", is_flag=True, hidden=True)  # only `serve` gives these two
@click.option("--interval", type=int, hidden=True)
@state_options
@click.pass_context
def command(
    context: click.Context, /, quiet: bool, verbose: bool, continuous: bool, **options: Any
) -> int:
    """Fetch and validate the RPKI, and publish the result.

    If `serve` is syncing in the data directory, ask it to poll now, and wait for its result.

    \b
    Exit 0   published; other people's broken repositories are findings
    Exit 1   nothing was published, or only an export failed
    Exit 2   an argument, the configuration or a TAL is wrong, or set-up is left out
    Exit 3   published, but a trust anchor was unusable
    Exit 75  another sync is using the data directory
    """
    data_dir, quiet = options["data_dir"], quiet and not verbose
    if options["upgrade_only"]:
        upgrade(data_dir)
        return 0
    check_owner(data_dir)
    if verbose:
        context.with_resource(showing_fetches(dated=not continuous))
    if continuous:
        settings, exports = _prepared(context)
        config = context.meta["config_in_use"]
        run_child(settings, config, _ChildReporter(exports, quiet=quiet).published)
        return 0

    is_watched = sys.stderr.isatty()
    with _telling(data_dir, receivers_from(context), cron=quiet and not is_watched):
        settings, exports = _prepared(context)
        observer = _SingleSyncObserver(exports)
        with observer.bars if is_watched and not (quiet or verbose) else nullcontext():
            summary = synchronise(settings, observer)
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


def _prepared(context: click.Context) -> tuple[Settings, Exports]:
    data_dir = context.params["data_dir"]
    with recorded_preparation(data_dir, SystemClock()):
        settings, files = settings_from(context), checked_exports(context)
    if why := why_not_to_use(context, "export"):
        say(f"rpvalidator: warning: the configured exports are not written, because {why}")
    make_threads_cheap()
    command = None if why_not_to_use(context, "after_export") else context.params["after_export"]
    return settings, Exports(data_dir, files, command)


class _SingleSyncObserver(Observer):
    patience = 0.5

    def __init__(self, exports: Exports) -> None:
        from rich import console, progress  # `serve` need not hold these in memory

        self.export_failure: str | None = None
        self._exports, self._beat = exports, systemd.Beat(systemd.keep_starting)
        columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
        self.bars = progress.Progress(
            "{task.description}", *columns, console=console.Console(stderr=True), transient=True
        )
        self._fetching = self.bars.add_task("Repositories", total=None)
        self._judging = self.bars.add_task("Publication points", total=None)

    def wants_to_stop(self) -> bool:
        self._beat()
        return False

    def progress(self, now: Progress) -> None:
        show = self.bars.update
        show(self._fetching, completed=now.repositories_done, total=now.repositories or None)
        show(self._judging, completed=now.points_done, total=now.points or None)

    def published(self, summary: Summary) -> str | None:
        self.export_failure = _export(self._exports, summary)
        return self.export_failure


@contextmanager
def _telling(data_dir: Path, given: Receivers, *, cron: bool) -> Iterator[None]:
    """Tell of the health's changes after the block, whether or not it published."""

    def tell(failure: Error | None) -> None:
        told = dict(given)
        if cron and data_dir.is_dir():  # a wrong argument makes no new directory
            told["cron"] = partial(_print_change, data_dir)
        if not told:
            return
        look = look_after_a_sync(data_dir, failure)
        for name, send in told.items():
            try:
                with holding_outbox(data_dir, name) as outbox:
                    if outbox:
                        outbox.note(look)
                        outbox.deliver(send)
            except Error as error:
                say(f"rpvalidator: warning: {name} gets its message later, because {error}")

    try:
        yield
    except Error as error:
        tell(None if isinstance(error, BusyError) else error)
        raise
    tell(None)


def _print_change(data_dir: Path, change: HealthChange) -> None:
    """Cron mails whatever is printed. A sync that fails prints its own reason."""
    lines = [words for code, words in change.lines if code not in ("failed", "held", "no-result")]
    for line in lines:
        say(f"rpvalidator: {line}")
    if lines:
        say(f"rpvalidator: the health of {data_dir} is now {change.health['state']}")


class _ChildReporter:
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


def settings_from(context: click.Context) -> Settings:
    """From the options of `sync` or `serve`."""
    options, config = context.params, context.meta["config_in_use"]
    keywords, configured = {}, {}
    for keyword in KEYWORDS:
        name = _OPTION_OF.get(keyword, keyword)
        keywords[keyword] = not options[name] if name.startswith("no_") else options[name]
        if config:
            says = (context.default_map or {}).get(name)
            if says and name in ("tal", "slurm", "watch"):  # however the file's own path was typed
                says = list(map(abspath, says))
            is_overridden = context.get_parameter_source(name) in _OVERRIDES
            configured[keyword] = Origin(abspath(config), repr(says), is_overridden)
    return replace(
        Settings.from_keywords(options["data_dir"], keywords),
        accept_drop=options.get("accept_drop", False),
        reconfigure=options["reconfigure"],
        interval=options["interval"],
        configured=configured,
    )


def receivers_from(context: click.Context) -> Receivers:
    url, command = (
        None if why_not_to_use(context, name) else context.params[name]
        for name in ("notify_url", "notify_command")
    )
    return receivers(context.params["data_dir"], url, command)


def checked_exports(context: click.Context) -> tuple[tuple[str, Path], ...]:
    files = () if why_not_to_use(context, "export") else context.params["export"]
    is_typed = context.get_parameter_source("after_export") is ParameterSource.COMMANDLINE
    if is_typed and not context.params["export"]:
        raise InputError("--after-export would never run; give --export FORMAT:PATH too")
    for _, path in files:
        check_destination(path)
    return files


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
