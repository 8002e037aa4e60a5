"""The settings of `sync` and `serve`. Each is a flag, a variable and a configuration key."""

import os
import re
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import click

from rpvalidator.cli.value_types import DURATION, FILE, PATH, PREFIX, Parsed, choice
from rpvalidator.model.errors import InputError
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import ManifestPolicy, tolerable_codes
from rpvalidator.model.times import parse_time

T = TypeVar("T")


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


DEFAULT_RTR = "127.0.0.1:3323"


class SettingOption(click.Option):
    def get_error_hint(self, ctx: click.Context | None) -> str:
        """Name the variable in the error, if the bad value came from a variable."""
        source = ctx and ctx.get_parameter_source(str(self.name))
        if source is click.core.ParameterSource.ENVIRONMENT:
            return str(self.envvar)
        return super().get_error_hint(ctx)


def setting(flag: str, help: str, *short: str, **details: Any) -> click.Option:
    """An option that is also a variable and a configuration key."""
    variable = "RPVALIDATOR_" + flag.split("/")[0].removeprefix("--").replace("-", "_").upper()
    return SettingOption([flag, *short], help=help, envvar=variable, **details)


def remembered(context: click.Context, name: str, value: T) -> T:
    """`rpvalidator --data-dir X vrps` means the same as `rpvalidator vrps --data-dir X`."""
    if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
        context.meta[name] = value
    return cast(T, context.meta.get(name, value))


def remembered_verbose(context: click.Context, option: click.Parameter, is_on: bool) -> bool:
    return remembered(context, "verbose", is_on)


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
            callback=remembered_verbose,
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
    from rpvalidator.listening import Endpoint  # queries should not wait for `socket`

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
