"""Options that commands share. A flag overrides `RPVALIDATOR_*`, which overrides `--config`."""

import os
import sys
from collections.abc import Callable, Collection
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import click

from rpvalidator.cli.destinations import check_destination
from rpvalidator.cli.output import printing_to
from rpvalidator.cli.setting_options import SettingOption
from rpvalidator.cli.system_config import fallback_config
from rpvalidator.cli.value_types import ASN, DIRECTORY, DURATION, FILE, PREFIX, Parsed, choice
from rpvalidator.model.times import parse_time
from rpvalidator.store.connection import default_data_dir

Function = TypeVar("Function", bound=Callable[..., Any])
_STANDARD_STREAM = Path("-")
_DATA_DIR_VARIABLE = "RPVALIDATOR_DATA_DIR"


def _load_config(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    """Both options are eager, so a typed `--data-dir` comes before an untyped `--config`."""
    is_named = "data_dir" in context.params | context.meta or os.environ.get(_DATA_DIR_VARIABLE)
    path = context.meta["config_in_use"] = path or (None if is_named else fallback_config())
    if path:
        from rpvalidator.cli.config_file import read_config

        values = context.meta["configured"] = read_config(path)
        # A query's own option may share a setting's name without being that setting.
        names = {each.name for each in context.command.params if each.envvar}
        context.default_map = {name: value for name, value in values.items() if name in names}


_config_option = click.option(
    "--config",
    cls=SettingOption,
    envvar="RPVALIDATOR_CONFIG",
    type=FILE,
    is_eager=True,
    expose_value=False,
    callback=_load_config,
    help="Read settings from this TOML file.",
)
_data_dir_option = click.option(
    "--data-dir",
    cls=SettingOption,
    envvar=_DATA_DIR_VARIABLE,
    type=DIRECTORY,
    is_eager=True,
    default=default_data_dir,
    help="The data directory.  [default: $XDG_STATE_HOME/rpvalidator]",
)


def state_options(function: Function) -> Function:
    return _config_option(_data_dir_option(function))


_output = click.option(
    "--output",
    "-o",
    type=FILE,
    callback=lambda context, option, path: None if path == _STANDARD_STREAM else path,
    help="Replace this file in one step.  [default: standard output]",
)


def output_option(function: Function) -> Function:
    @wraps(function)
    def checked(*arguments: Any, output: Path | None, **options: Any) -> Any:
        if output:
            check_destination(output)
        return function(*arguments, output=output, **options)

    return cast(Function, _output(checked))


def printed_result(function: Function) -> Function:
    """Add `--output`, which gets whatever the command prints, and the `state_options`."""

    @wraps(function)
    def redirected(*arguments: Any, output: Path | None, **options: Any) -> Any:
        with printing_to(output):
            return function(*arguments, **options)

    return cast(Function, output_option(state_options(redirected)))


_json_option = click.option(
    "--json",
    "-j",
    "style",
    flag_value="json",
    expose_value=False,
    help="The same as --format json.",
)


def format_option(styles: Collection[str], **details: Any) -> Callable[[Function], Function]:
    """Adds `--format`, and also `--json` if that is one of the formats."""
    add = click.option("--format", "-f", "style", type=choice(styles), **details)
    return lambda function: add(_json_option(function) if "json" in styles else function)


def query_options(function: Function) -> Function:
    @wraps(function)
    def styled(*arguments: Any, style: str | None, **options: Any) -> Any:
        default = "table" if sys.stdout.isatty() else "csv"  # `--output` has replaced the stream
        return function(*arguments, style=style or default, **options)

    return format_option(
        ["table", "csv", "json"],
        envvar="RPVALIDATOR_FORMAT",
        help="[default: a table on a terminal, else CSV]",
    )(printed_result(cast(Function, styled)))


def text_or_json(function: Function) -> Function:
    return format_option(
        ["table", "text", "json"],
        default="table",
        help="table and text give the same output.  [default: table]",
    )(printed_result(function))


# This is not the setting of `sync`, so it has no variable or configuration key.
at_option = click.option(
    "--at", type=Parsed("time", parse_time), help="Answer as the result stood at this time."
)


def duration_option(flag: str, default: str, help: str) -> Callable[[Function], Function]:
    return click.option(flag, type=DURATION, default=default, show_default=True, help=help)


def selector(*declarations: str, help: str, **details: Any) -> Callable[[Function], Function]:
    """An option that narrows a query. If it is repeated, any of its values is enough."""
    return click.option(*declarations, multiple=True, help=f"{help} Repeatable.", **details)


asn_selector = partial(selector, "--asn", "-a", "asns", type=ASN)
prefix_selector = partial(selector, "--prefix", "-p", "prefixes", type=PREFIX)


def resource_options(function: Function) -> Function:
    prefix_selector(help="Only what covers this prefix or lies within it.")(function)
    return asn_selector(help="Only what concerns this AS.")(function)


local_as_option = click.option(
    "--local-as", type=ASN, help="The AS of the router whose table this is."
)


def input_name(path: Path) -> str:
    return "standard input" if path == _STANDARD_STREAM else str(path)
