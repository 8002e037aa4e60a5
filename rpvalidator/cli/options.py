"""Options that commands share. A flag overrides `RPVALIDATOR_*`, which overrides `--config`."""

import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import click

from rpvalidator.cli.destinations import check_destination
from rpvalidator.cli.output import printing_to
from rpvalidator.cli.system_config import fallback_config
from rpvalidator.model.errors import InputError
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import ManifestPolicy, tolerable_codes
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.times import parse_duration, parse_time
from rpvalidator.store.connection import default_data_dir

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


class Parsed(click.ParamType):  # type: ignore[type-arg]  # not generic before click 8.4
    """A value read by one of our own parsers, whose errors name the remedy."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)

    def split_envvar_value(self, rv: str) -> list[str]:
        return rv.replace(",", " ").split()


def _parse_export(text: str) -> tuple[str, Path]:
    from rpvalidator.export.formats import FORMATS

    name, _, place = text.partition(":")
    if name.lower() not in FORMATS or not place:
        raise InputError(f"{text!r} is not FORMAT:PATH with one of {', '.join(FORMATS)}")
    return name.lower(), Path(os.path.expanduser(place))


def _parse_limit(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"\s*([\w-]+)\s*=\s*([0-9]{1,16})\s*", text)
    if not match:
        raise InputError(f"{text!r} is not NAME=NUMBER; write it like depth=16")
    Limits().with_overrides({match[1]: int(match[2])})
    return match[1], int(match[2])


def _parse_percent(text: str) -> float:
    if not re.fullmatch(r"[0-9]+(\.[0-9]+)?\s*%?", text.strip()) or float(text.strip(" %")) > 100:
        raise InputError(f"{text!r} is not a percentage from 0 to 100")
    return float(text.strip(" %"))


def _checked_time(text: str) -> str:
    parse_time(text)
    return text


def _checked_url(text: str) -> str:
    """The URL is a secret, so the error does not repeat it."""
    if not re.fullmatch(r"(?i)https?://[^\s/?#]+\S*", text.strip()):
        raise InputError("it is not a URL; write it like https://chat.example/hooks/KEY")
    return text.strip()


def as_configured(name: str, value: object) -> object:
    """A setting's value as the configuration file takes it. A duration is in seconds."""
    if type(value) is tuple:
        joint = {"export": ":", "limit": "="}.get(name)
        return [joint.join(map(str, each)) if joint else str(each) for each in value]
    return value if isinstance(value, bool | int | float | None) else str(value)


def choice(words: Iterable[str]) -> click.Choice[str]:
    return click.Choice([str(word) for word in words], case_sensitive=False)


ASN = Parsed("asn", parse_asn)
PREFIX = Parsed("prefix", Prefix.parse)
DURATION = Parsed("duration", parse_duration)
PATH = click.Path(path_type=Path, readable=False)
FILE = click.Path(path_type=Path, readable=False)
FILE.name = "file"  # the word that --help shows

DEFAULT_RTR = "127.0.0.1:3323"
_STANDARD_STREAM = Path("-")


class _SettingOption(click.Option):
    def get_error_hint(self, ctx: click.Context | None) -> str:
        """Name the variable in the error, if the bad value came from a variable."""
        source = ctx and ctx.get_parameter_source(str(self.name))
        if source is click.core.ParameterSource.ENVIRONMENT:
            return str(self.envvar)
        return super().get_error_hint(ctx)


def setting(flag: str, help: str, *short: str, **details: Any) -> click.Option:
    """An option that is also a variable and a configuration key."""
    variable = "RPVALIDATOR_" + flag.split("/")[0].removeprefix("--").replace("-", "_").upper()
    return _SettingOption([flag, *short], help=help, envvar=variable, **details)


def _remembered(context: click.Context, name: str, value: T) -> T:
    """`rpvalidator --data-dir X vrps` means the same as `rpvalidator vrps --data-dir X`."""
    if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
        context.meta[name] = value
    return cast(T, context.meta.get(name, value))


def _data_dir(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    path = _remembered(context, "data_dir", path)
    if path or context.resilient_parsing or isinstance(context.command, click.Group):
        return path
    return default_data_dir()


_DATA_DIR_VARIABLE = "RPVALIDATOR_DATA_DIR"
_data_dir_option = click.option(
    "--data-dir",
    cls=_SettingOption,
    envvar=_DATA_DIR_VARIABLE,
    type=PATH,
    metavar="DIR",
    callback=_data_dir,
    help="The data directory.  [default: $XDG_STATE_HOME/rpvalidator]",
)


def _verbose(context: click.Context, option: click.Parameter, is_on: bool) -> bool:
    return _remembered(context, "verbose", is_on)


verbose_before_command = click.option(
    "--verbose",
    "-v",
    is_flag=True,
    expose_value=False,
    callback=_verbose,
    help="With sync or serve, log what is being fetched and why.",
)


def sync_options() -> list[click.Option]:
    """The options of `sync` that `serve` also takes, and passes to its child."""
    files = partial(setting, type=PATH, metavar="FILE", multiple=True)
    timer = partial(setting, type=DURATION, show_default=True)
    return [
        files(
            "--tal",
            "A TAL, or a directory of TALs.  [default: the five RIRs]",
            metavar="FILE_OR_DIR",
        ),
        files("--slurm", "Apply these local exceptions (RFC 8416)."),
        files("--watch", "Your own routes. Raise a finding when one is in danger."),
        setting("--offline/--online", "Use only stored copies."),
        setting(
            "--mirror",
            "Do not fetch. Read files laid out as host/module/path.",
            type=PATH,
            metavar="DIR",
        ),
        setting("--at", "Validate as of this time.", type=Parsed("time", _checked_time)),
        setting("--revalidate/--reuse", "Validate everything again, even if unchanged."),
        setting(
            "--jobs",
            "Worker processes.  [default: one for each core, at most 8]",
            type=click.IntRange(1, 256),
            metavar="N",
        ),
        setting("--no-rrdp/--rrdp", "Do not use RRDP."),
        setting("--no-rsync/--rsync", "Do not use rsync."),
        timer(
            "--rsync-fallback",
            "When RRDP fails, try rsync if the stored copy is older than this.",
            default="1h",
        ),
        setting("--ca-bundle", "Trust only these CAs for HTTPS.", type=FILE),
        setting(
            "--allow-dubious-hosts/--refuse-dubious-hosts",
            "Also fetch from loopback, private and link-local addresses.",
        ),
        setting(
            "--switch-keys/--keep-keys",
            "Use a trust anchor's successor key once it has been verified for 30 days (RFC 9691).",
        ),
        setting(
            "--max-drop",
            "Publish nothing if the VRPs fall by more than this.",
            type=Parsed("percent", _parse_percent),
        ),
        timer("--keep-history", "How long to keep old runs.", default="30d"),
        setting(
            "--manifest-policy",
            "What to do with a publication point that has a manifest warning (A to G).",
            type=choice(ManifestPolicy),
            default=ManifestPolicy.RFC9286.value,
            show_default=True,
        ),
        setting("--strict/--no-strict", "Reject the faults that are accepted by default."),
        setting(
            "--tolerate",
            "Accept objects that break this rule, and give a notice.",
            type=Parsed("code", lambda code: tolerable_codes([code])[0]),
            multiple=True,
        ),
        setting(
            "--limit",
            "Change a limit, such as depth=16.",
            type=Parsed("name=n", _parse_limit),
            multiple=True,
        ),
        setting(
            "--export",
            "Write this file after publishing.",
            type=Parsed("format:path", _parse_export),
            multiple=True,
        ),
        setting(
            "--after-export",
            "Run this shell command after the payloads in an exported file have changed.",
            metavar="COMMAND",
        ),
        setting("--quiet/--no-quiet", "Print only on a failure, or when the health changes."),
        setting(
            "--verbose/--no-verbose",
            "Log what is being fetched and why. This overrides --quiet.",
            "-v",
            callback=_verbose,
        ),
    ]


def notify_options() -> list[click.Option]:
    """`serve` acts on these itself, so they never reach its child's command line."""
    return [
        setting(
            "--notify-url",
            "POST JSON here when the health's problems change.",
            type=Parsed("url", _checked_url),
        ),
        setting(
            "--notify-command",
            "Give that JSON to this shell command, on standard input.",
            metavar="COMMAND",
        ),
    ]


# This has no variable or configuration key, because either would switch the guard off for good.
reconfigure_option = click.option(
    "--reconfigure", is_flag=True, help="Make this run's settings the data directory's set-up."
)


def serve_options() -> list[click.Option]:
    from rpvalidator.server.settings import Endpoint  # queries should not wait for `socket`

    endpoints: dict[str, Any] = {"type": Parsed("host:port", Endpoint.parse), "multiple": True}
    number = partial(setting, metavar="N", show_default=True)
    timer = partial(setting, type=DURATION, show_default=True)
    return [
        setting(
            "--rtr",
            f"Serve routers here.  [default: {DEFAULT_RTR}, unless --rtr-tls is given]",
            **endpoints,
        ),
        setting("--rtr-tls", "Serve routers here over TLS.", **endpoints),
        setting(
            "--http",
            "Serve the API, metrics and web page here.",
            default=["127.0.0.1:8323"],
            show_default=True,
            **endpoints,
        ),
        setting("--no-sync/--sync", "Only serve what another process publishes."),
        timer(
            "--interval",
            "The pause between polls of one repository.  [default: 2m for RRDP, else 10m]",
        ),
        setting("--tls-cert", "The server's PEM certificate chain.", type=FILE),
        setting("--tls-key", "The server's private key, if --tls-cert lacks it.", type=FILE),
        setting(
            "--tls-client-ca",
            "Require each router to have a certificate from one of these CAs. "
            "The certificate must name the router's IP address.",
            type=FILE,
        ),
        setting(
            "--rtr-allow",
            "Accept routers only from this prefix or address.  [default: any]",
            type=PREFIX,
            multiple=True,
        ),
        number(
            "--rtr-max-connections",
            "The most routers at once.",
            type=click.IntRange(1, 100_000),
            default=1000,
        ),
        number(
            "--rtr-max-version", "The highest RTR version.", type=click.IntRange(0, 2), default=2
        ),
        setting(
            "--rtr-announce-restart/--rtr-close-quietly",
            "When stopping, send Cache Restart to version 2 routers. "
            "BIRD 2.16 to 3.3 then empty their tables.",
        ),
        timer("--rtr-refresh", "How often routers should poll.", default="1h"),
        timer("--rtr-retry", "How soon routers should poll again after a failure.", default="10m"),
        timer("--rtr-expire", "How long routers may keep data without a refresh.", default="2h"),
    ]


class _ConfigOption(_SettingOption):
    def handle_parse_result(
        self, ctx: click.Context, opts: Mapping[str, Any], args: list[str]
    ) -> tuple[Any, list[str]]:
        """The file gives the other options their defaults, so none of them is processed yet."""
        is_named = "data_dir" in opts or "data_dir" in ctx.meta
        ctx.meta["names_data_dir"] = is_named or bool(os.environ.get(_DATA_DIR_VARIABLE))
        return super().handle_parse_result(ctx, opts, args)


def _load_config(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    path = _remembered(context, "config", path)
    if context.resilient_parsing or isinstance(context.command, click.Group):
        return
    if not path and not context.meta["names_data_dir"]:
        path = fallback_config()
    context.meta["config_in_use"] = path
    if path:
        from rpvalidator.cli.config import read_config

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


def input_name(path: Path) -> str:
    return "standard input" if path == _STANDARD_STREAM else str(path)
