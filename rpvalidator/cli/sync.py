"""`rpvalidator sync`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from rpvalidator.cli.options import SYNC_SETTINGS, state_options, with_options
from rpvalidator.cli.output import say
from rpvalidator.export.files import check_destination
from rpvalidator.export.formats import export_to_file
from rpvalidator.model.errors import Error
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import ManifestPolicy, Policy, tolerable_codes
from rpvalidator.model.text import counted
from rpvalidator.store.published import open_published
from rpvalidator.sync.run import Summary, synchronise
from rpvalidator.sync.settings import Settings, default_jobs
from rpvalidator.sync.walk import Progress

_ANCHOR_UNUSABLE = 3


@click.command("sync")
@with_options(*SYNC_SETTINGS)
# Not a setting, since left in a file or a variable it would switch --max-drop off for good.
@click.option("--accept-drop", is_flag=True, help="Publish this once, whatever --max-drop says.")
@state_options
def command(quiet: bool, export: tuple[tuple[str, Path], ...], **options: Any) -> int:
    """Fetch and validate the RPKI, and publish the result.

    \b
    Exit 0   published; other people's broken repositories are findings
    Exit 1   nothing published, and the last result stands
    Exit 3   published, but a trust anchor was unusable
    Exit 75  another sync holds the data directory
    """
    settings = settings_from(options)
    for _, path in export:
        check_destination(path, settings.data_dir)
    with _progress_bars(shown=sys.stderr.isatty() and not quiet) as show:
        summary = synchronise(settings, show)
    if export:
        try:
            with open_published(settings.data_dir, summary.run.started_at) as published:
                for name, path in export:
                    export_to_file(published, name, path)
        except Error as error:
            raise Error(f"the run is published, but its export failed: {error}") from error

    if summary.unusable_anchors or not quiet:
        for problem in summary.own_problems:
            say(f"rpvalidator: {problem.breach.message}")
        say(summary_line(summary))
    return _ANCHOR_UNUSABLE if summary.unusable_anchors else 0


def settings_from(options: dict[str, Any]) -> Settings:
    policy = Policy(
        ManifestPolicy(options["manifest_policy"]),
        options["strict"],
        tolerable_codes(options["tolerate"]),
        Limits().with_overrides(dict(options["limit"])),
    )
    return Settings(
        data_dir=options["data_dir"],
        tals=options["tal"],
        policy=policy,
        offline=options["offline"],
        mirror=options["mirror"],
        at=options["at"],
        revalidate=options["revalidate"],
        jobs=options["jobs"] or default_jobs(),
        rrdp=not options["no_rrdp"],
        rsync=not options["no_rsync"],
        ca_bundle=options["ca_bundle"],
        allow_dubious_hosts=options["allow_dubious_hosts"],
        slurm=options["slurm"],
        max_drop=options["max_drop"],
        accept_drop=options.get("accept_drop", False),
        history=options["keep_history"],
    )


def summary_line(summary: Summary) -> str:
    counts = summary.run.counts
    failed = sum(fetch.state == "failed" for fetch in summary.fetches)
    parts = [
        f"Published {counts.of_payloads()} in {summary.run.seconds:.1f} s",
        counts.of_findings(),
    ]
    if failed:
        parts.append(
            f"{failed} of {counted(len(summary.fetches), 'repository', 'repositories')} failed"
        )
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
