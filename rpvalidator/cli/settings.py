"""`rpvalidator settings`."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rpvalidator.cli.options import query_options
from rpvalidator.cli.output import Record, last_result, print_records
from rpvalidator.cli.routinator_config import ADVICE
from rpvalidator.cli.setting_options import (
    as_configured,
    notify_options,
    serve_options,
    sync_options,
)
from rpvalidator.model.errors import NoResultError
from rpvalidator.model.times import format_time
from rpvalidator.store.attempts import published_setup
from rpvalidator.store.key_rolls import published_rolls
from rpvalidator.sync.setup import in_force


@click.command("settings", params=[*sync_options(), *notify_options(), *serve_options()])
@click.option("--routinator", is_flag=True, help="Instead, list what becomes of Routinator's keys.")
@query_options
@click.pass_context
def command(context: click.Context, /, style: str, routinator: bool, **options: Any) -> None:
    """Show each setting and where it came from, the last run's files, and the set-up.

    Give it the options that you give `sync` or `serve`. It changes nothing.
    """
    if routinator:
        rows = ({"key": key, "advice": advice} for key, advice in sorted(ADVICE.items()))
        print_records(rows, ("key", "advice"), style)
        return
    records = [*_in_force(context), *_of_the_last_run(options["data_dir"])]
    print_records(records, ("name", "value", "source"), style)


def _in_force(context: click.Context) -> Iterator[Record]:
    config = context.meta["config_in_use"]
    for option in sorted(context.command.params, key=lambda each: not each.is_eager):
        name = str(option.name)
        source = context.get_parameter_source(name)
        if source is ParameterSource.COMMANDLINE:
            where = "flag"
        elif source is ParameterSource.ENVIRONMENT:
            where = str(option.envvar)
        else:
            where = str(config) if source is ParameterSource.DEFAULT_MAP else "default"
        if name not in ("routinator", "style", "output"):
            value = as_configured(name, config if name == "config" else context.params[name])
            if value and name in ("notify_url", "notify_command"):  # the command may hold a URL
                value = "(secret)"
            yield {"name": name.replace("_", "-"), "value": value, "source": where}


def _of_the_last_run(data_dir: Path) -> Iterator[Record]:
    with suppress(NoResultError), last_result(data_dir, to_examine=True) as published:
        setup = published_setup(published.connection)
        for file in setup.files:
            yield {"name": file.kind, "value": file.path, "source": "last run"}
        for words in in_force(published.connection):
            yield {"name": "set-up", "value": words.lstrip("-"), "source": "data directory"}
        for name, (_, key, since, _) in published_rolls(published).items():
            if key and since is not None:
                value, source = [name, key.key_id, *key.uris], f"key roll of {format_time(since)}"
                yield {"name": "switched-key", "value": value, "source": source}
