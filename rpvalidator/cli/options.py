"""Options that commands share. A flag overrides `RPVALIDATOR_*`, which overrides `--config`."""

import os
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import click

from rpvalidator.cli.destinations import check_destination
from rpvalidator.cli.output import printing_to
from rpvalidator.cli.setting_options import (
    SettingOption,
    notify_options,
    remembered,
    remembered_verbose,
    serve_options,
    sync_options,
)
from rpvalidator.cli.system_config import fallback_config
from rpvalidator.cli.value_types import ASN, DURATION, FILE, PATH, PREFIX, Parsed, choice
from rpvalidator.model.times import parse_time
from rpvalidator.store.connection import default_data_dir

Function = TypeVar("Function", bound=Callable[..., Any])
_STANDARD_STREAM = Path("-")


def _data_dir(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    path = remembered(context, "data_dir", path)
    if path or context.resilient_parsing or isinstance(context.command, click.Group):
        return path
    return default_data_dir()


_DATA_DIR_VARIABLE = "RPVALIDATOR_DATA_DIR"
_data_dir_option = click.option(
    "--data-dir",
    cls=SettingOption,
    envvar=_DATA_DIR_VARIABLE,
    type=PATH,
    metavar="DIR",
    callback=_data_dir,
    help="The data directory.  [default: $XDG_STATE_HOME/rpvalidator]",
)


verbose_before_command = click.option(
    "--verbose",
    "-v",
    is_flag=True,
    expose_value=False,
    callback=remembered_verbose,
    help="With sync or serve, log what is being fetched and why.",
)


class _ConfigOption(SettingOption):
    def handle_parse_result(
        self, ctx: click.Context, opts: Mapping[str, Any], args: list[str]
    ) -> tuple[Any, list[str]]:
        """The file gives the other options their defaults, so none of them is processed yet."""
        is_named = "data_dir" in opts or "data_dir" in ctx.meta
        ctx.meta["names_data_dir"] = is_named or bool(os.environ.get(_DATA_DIR_VARIABLE))
        return super().handle_parse_result(ctx, opts, args)


def _load_config(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    path = remembered(context, "config", path)
    if context.resilient_parsing or isinstance(context.command, click.Group):
        return
    if not path and not context.meta["names_data_dir"]:
        path = fallback_config()
    context.meta["config_in_use"] = path
    if path:
        from rpvalidator.cli.config_file import read_config

        settings = [*sync_options(), *notify_options(), *serve_options()]
        values = read_config(path, [click.Option(["--data-dir"], type=PATH), *settings])
        context.meta["config_paths"] = [
            (each.name, place)
            for each in settings
            if each.type in (PATH, FILE) and (given := values.get(str(each.name)))
            for place in (given if isinstance(given, list) else [given])
        ]
        # A query's own option may share a setting's name without being that setting.
        names = {each.name for each in context.command.params if each.envvar}
        context.default_map = {name: value for name, value in values.items() if name in names}


_config_option = click.option(
    "--config",
    cls=_ConfigOption,
    help="Read settings from this TOML file.",
    envvar="RPVALIDATOR_CONFIG",
    type=FILE,
    is_eager=True,
    expose_value=False,
    callback=_load_config,
)


def state_options(function: Function) -> Function:
    return _data_dir_option(_config_option(function))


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


class _FormatOption(click.Option):
    def handle_parse_result(
        self, ctx: click.Context, opts: Mapping[str, Any], args: list[str]
    ) -> tuple[Any, list[str]]:
        chosen = {"style": "json"} if opts.get("json") else {}
        return super().handle_parse_result(ctx, {**opts, **chosen}, args)


_json_option = click.option(
    "--json", "-j", is_flag=True, expose_value=False, help="The same as --format json."
)


def format_option(styles: Collection[str], **details: Any) -> Callable[[Function], Function]:
    """Adds `--format`, and also `--json` if that is one of the formats."""
    add = click.option("--format", "-f", "style", cls=_FormatOption, type=choice(styles), **details)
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
