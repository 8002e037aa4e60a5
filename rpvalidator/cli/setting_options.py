"""The settings of `sync` and `serve`. Each is a flag, a variable and a configuration key."""

import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click

from rpvalidator.cli.value_types import DIRECTORY, DURATION, FILE, PATH, PREFIX, Parsed, choice
from rpvalidator.model.errors import InputError
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import ManifestPolicy, tolerable_codes
from rpvalidator.model.times import parse_time

DEFAULT_RTR = "127.0.0.1:3323"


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
    match = re.fullmatch(r"([0-9]+(\.[0-9]+)?)\s*%?", text.strip())
    if not match or float(match[1]) > 100:
        raise InputError(f"{text!r} is not a percentage from 0 to 100")
    return float(match[1])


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


class SettingOption(click.Option):
    def consume_value(self, ctx: click.Context, opts: Mapping[str, Any]) -> Any:
        """`ctx.meta` has what was typed before the command's name, which means the same."""
        return super().consume_value(ctx, {**ctx.meta, **opts})

    def get_error_hint(self, ctx: click.Context | None) -> str:
        """Name the variable in the error, if the bad value came from a variable."""
        source = ctx and ctx.get_parameter_source(str(self.name))
        if source is click.core.ParameterSource.ENVIRONMENT:
            return str(self.envvar)
        return super().get_error_hint(ctx)


def setting(flags: str, help: str, type: Any = None, **details: Any) -> click.Option:
    """An option that is also a variable and a configuration key."""
    variable = "RPVALIDATOR_" + flags.split("/")[0].removeprefix("--").replace("-", "_").upper()
    return SettingOption(flags.split(), help=help, type=type, envvar=variable, **details)


_PERCENT = Parsed("percent", _parse_percent)
_CODE = Parsed("code", lambda code: tolerable_codes([code])[0])
_URL = Parsed("url", _checked_url)

_list = partial(setting, multiple=True)
_timer = partial(setting, type=DURATION, show_default=True)
_number = partial(setting, metavar="N", show_default=True)


def sync_options() -> list[click.Option]:
    """The options of `sync` that `serve` also takes, and passes to its child."""
    return [
        _list(
            "--tal",
            "A TAL, or a directory of TALs.  [default: the five RIRs]",
            PATH,
            metavar="FILE_OR_DIR",
        ),
        _list("--slurm", "Apply these local exceptions (RFC 8416).", FILE),
        _list("--watch", "Your own routes. Raise a finding when one is in danger.", FILE),
        setting("--offline/--online", "Use only stored copies."),
        setting("--mirror", "Do not fetch. Read files laid out as host/module/path.", DIRECTORY),
        setting("--at", "Validate as of this time.", Parsed("time", _checked_time)),
        setting("--revalidate/--reuse", "Validate everything again, even if unchanged."),
        _number(
            "--jobs",
            "Worker processes.  [default: one for each core, at most 8]",
            click.IntRange(1, 256),
        ),
        setting("--no-rrdp/--rrdp", "Do not use RRDP."),
        setting("--no-rsync/--rsync", "Do not use rsync."),
        _timer(
            "--rsync-fallback",
            "When RRDP fails, try rsync if the stored copy is older than this.",
            default="1h",
        ),
        setting("--ca-bundle", "Trust only these CAs for HTTPS.", FILE),
        setting(
            "--allow-dubious-hosts/--refuse-dubious-hosts",
            "Also fetch from loopback, private and link-local addresses.",
        ),
        setting(
            "--switch-keys/--keep-keys",
            "Use a trust anchor's successor key once it has been verified for 30 days (RFC 9691).",
        ),
        setting("--max-drop", "Publish nothing if the VRPs fall by more than this.", _PERCENT),
        _timer("--keep-history", "How long to keep old runs.", default="30d"),
        setting(
            "--manifest-policy",
            "What to do with a publication point that has a manifest warning (A to G).",
            choice(ManifestPolicy),
            default=ManifestPolicy.RFC9286.value,
            show_default=True,
        ),
        setting("--strict/--no-strict", "Reject the faults that are accepted by default."),
        _list("--tolerate", "Accept objects that break this rule, and give a notice.", _CODE),
        _list("--limit", "Change a limit, such as depth=16.", Parsed("name=n", _parse_limit)),
        _list(
            "--export", "Write this file after publishing.", Parsed("format:path", _parse_export)
        ),
        setting(
            "--after-export",
            "Run this shell command after the payloads in an exported file have changed.",
            metavar="COMMAND",
        ),
        setting("--quiet/--no-quiet", "Print only on a failure, or when the health changes."),
        setting(
            "--verbose/--no-verbose -v",
            "Log what is being fetched and why. This overrides --quiet.",
        ),
    ]


def notify_options() -> list[click.Option]:
    """`serve` acts on these itself, so they never reach its child's command line."""
    return [
        setting("--notify-url", "POST JSON here when the health's problems change.", _URL),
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
    from rpvalidator.listening import Endpoint  # queries should not wait for `socket`

    endpoints = partial(_list, type=Parsed("host:port", Endpoint.parse), show_default=True)
    return [
        endpoints(
            "--rtr", f"Serve routers here.  [default: {DEFAULT_RTR}, unless --rtr-tls is given]"
        ),
        endpoints("--rtr-tls", "Serve routers here over TLS."),
        endpoints(
            "--http", "Serve the API, metrics and web page here.", default=["127.0.0.1:8323"]
        ),
        setting("--no-sync/--sync", "Only serve what another process publishes."),
        _timer(
            "--interval",
            "The pause between polls of one repository.  [default: 2m for RRDP, else 10m]",
        ),
        setting("--tls-cert", "The server's PEM certificate chain.", FILE),
        setting("--tls-key", "The server's private key, if --tls-cert lacks it.", FILE),
        setting(
            "--tls-client-ca",
            "Require each router to have a certificate from one of these CAs. "
            "The certificate must name the router's IP address.",
            FILE,
        ),
        _list(
            "--rtr-allow",
            "Accept routers only from this prefix or address.  [default: any]",
            PREFIX,
        ),
        _number(
            "--rtr-max-connections",
            "The most routers at once.",
            click.IntRange(1, 100_000),
            default=1000,
        ),
        _number("--rtr-max-version", "The highest RTR version.", click.IntRange(0, 2), default=2),
        setting(
            "--rtr-announce-restart/--rtr-close-quietly",
            "When stopping, send Cache Restart to version 2 routers. "
            "BIRD 2.16 to 3.3 then empty their tables.",
        ),
        _timer("--rtr-refresh", "How often routers should poll.", default="1h"),
        _timer("--rtr-retry", "How soon routers should poll again after a failure.", default="10m"),
        _timer("--rtr-expire", "How long routers may keep data without a refresh.", default="2h"),
    ]
