"""Options that commands share. A setting is a flag, else `RPVALIDATOR_*`, else in `--config`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from rpvalidator.model.errors import InputError
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import ManifestPolicy, tolerable_codes
from rpvalidator.model.resources import Prefix, parse_asn
from rpvalidator.model.times import parse_duration, parse_time
from rpvalidator.routes.aspa import Role
from rpvalidator.store.connection import default_data_dir

Function = TypeVar("Function", bound=Callable[..., Any])


class Parsed(click.ParamType[Any]):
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
    return name.lower(), Path(place).expanduser()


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


ASN = Parsed("asn", parse_asn)
PREFIX = Parsed("prefix", Prefix.parse)
DURATION = Parsed("duration", parse_duration)
PATH = click.Path(path_type=Path, readable=False)
ROLE = click.Choice([role.value for role in Role], case_sensitive=False)

_STANDARD_STREAM = Path("-")


class _Setting(click.Option):
    def get_error_hint(self, ctx: click.Context | None) -> str:
        """Blame the variable, if that is where the value came from."""
        source = ctx and ctx.get_parameter_source(str(self.name))
        if source is click.core.ParameterSource.ENVIRONMENT:
            return str(self.envvar)
        return super().get_error_hint(ctx)


def setting(declaration: str, help: str, **details: Any) -> click.Option:
    variable = "RPVALIDATOR_" + declaration.split("/")[0][2:].upper().replace("-", "_")
    return _Setting([declaration], help=help, envvar=variable, **details)


def _remember_data_dir(context: click.Context, option: click.Parameter, value: Path | None) -> Path:
    """`rpvalidator --data-dir X vrps` means the same as `rpvalidator vrps --data-dir X`."""
    if context.get_parameter_source("data_dir") is click.core.ParameterSource.COMMANDLINE:
        context.meta["data_dir"] = value
    chosen: Path | None = context.meta.get("data_dir", value)
    return chosen or default_data_dir()


DATA_DIR = setting(
    "--data-dir",
    "Where state lives.  [default: $XDG_STATE_HOME/rpvalidator]",
    type=PATH,
    metavar="DIR",
    callback=_remember_data_dir,
)

SYNC_SETTINGS = [
    setting(
        "--tal",
        "A TAL, or a directory of them.  [default: the five RIRs]",
        type=PATH,
        multiple=True,
        metavar="FILE_OR_DIR",
    ),
    setting(
        "--manifest-policy",
        "What to do with a point that earns a warning A to G.",
        type=click.Choice([policy.value for policy in ManifestPolicy], case_sensitive=False),
        default=ManifestPolicy.RFC9286.value,
        show_default=True,
    ),
    setting(
        "--slurm",
        "Apply these local exceptions (RFC 8416).",
        type=PATH,
        multiple=True,
        metavar="FILE",
    ),
    setting("--offline/--online", "Use only what is held."),
    setting(
        "--mirror",
        "Read a host/module/path tree in place of the network.",
        type=PATH,
        metavar="DIR",
    ),
    setting("--at", "Validate as of this time.", type=Parsed("time", parse_time)),
    setting("--revalidate/--reuse", "Reuse no stored result."),
    setting(
        "--jobs",
        "Worker processes.  [default: the cores, at most 8]",
        type=click.IntRange(1, 256),
        metavar="N",
    ),
    setting("--strict/--no-strict", "Also reject what real publishers get wrong."),
    setting(
        "--tolerate",
        "Make this rule a notice.",
        type=Parsed("code", lambda code: tolerable_codes([code])[0]),
        multiple=True,
    ),
    setting("--no-rrdp/--rrdp", "Do not use RRDP."),
    setting("--no-rsync/--rsync", "Do not use rsync."),
    setting(
        "--rsync-fallback",
        "How old the RRDP copy must be before a failure brings on rsync.",
        type=DURATION,
        default="1h",
        show_default=True,
    ),
    setting("--ca-bundle", "Trust these CAs for HTTPS, and no others.", type=PATH, metavar="FILE"),
    setting(
        "--allow-dubious-hosts/--refuse-dubious-hosts",
        "Fetch from loopback and private addresses too.",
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
        "--max-drop",
        "Publish nothing if the VRPs fall by more than this.",
        type=Parsed("percent", _parse_percent),
    ),
    setting(
        "--keep-history",
        "How long runs and their changes are kept.",
        type=DURATION,
        default="30d",
        show_default=True,
    ),
    setting("--quiet/--no-quiet", "Print only when the exit is not 0."),
]


def _load_config(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    if context.get_parameter_source("config") is click.core.ParameterSource.COMMANDLINE:
        context.meta["config"] = path
    path = context.meta["config_in_use"] = context.meta.get("config", path)
    if path and not context.resilient_parsing and not isinstance(context.command, click.Group):
        from rpvalidator.cli.config import read_config
        from rpvalidator.cli.serve_options import SERVE_SETTINGS

        values = read_config(path, [DATA_DIR, *SYNC_SETTINGS, *SERVE_SETTINGS])
        # A query's own option may share a setting's name without being that setting.
        names = {each.name for each in context.command.params if each.envvar}
        context.default_map = {name: value for name, value in values.items() if name in names}


_CONFIG = setting(
    "--config",
    "Read settings from this TOML file.",
    type=PATH,
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=_load_config,
)


def with_options(*options: click.Option) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        vars(function).setdefault("__click_params__", []).extend(reversed(options))
        return function

    return decorate


state_options = with_options(DATA_DIR, _CONFIG)

query_options = with_options(
    click.Option(
        ["--format", "style"],
        type=click.Choice(["table", "csv", "json"], case_sensitive=False),
        envvar="RPVALIDATOR_FORMAT",
        help="[default: a table on a terminal, else CSV]",
    ),
    DATA_DIR,
    _CONFIG,
)


text_or_json = click.option(
    "--format",
    "style",
    type=click.Choice(["table", "text", "json"], case_sensitive=False),
    default="table",
    help="table and text are the same, and the default.",
)

output_option = click.option(
    "--output",
    "-o",
    type=PATH,
    metavar="FILE",
    callback=lambda context, option, path: None if path == _STANDARD_STREAM else path,
    help="Replaced atomically.  [default: standard output]",
)


def input_name(path: Path) -> str:
    return "standard input" if path == _STANDARD_STREAM else str(path)


def selector(*declarations: str, **details: Any) -> Callable[[Function], Function]:
    """An option that narrows a query by one value. Click would keep the last of two in silence."""

    def only(context: click.Context, option: click.Parameter, values: tuple[object, ...]) -> object:
        if len(set(values)) > 1:
            raise click.BadParameter("it is given twice; keep one")
        return values[0] if values else None

    return click.option(*declarations, multiple=True, callback=only, **details)
