"""The settings of `serve`, apart from the command so that reading a configuration stays quick."""

import click

from rpvalidator.cli.options import DURATION, PATH, PREFIX, Parsed, setting
from rpvalidator.server.endpoint import Endpoint

DEFAULT_RTR = Endpoint("127.0.0.1", 3323)

_ENDPOINT = Parsed("host:port", Endpoint.parse)

SERVE_SETTINGS: list[click.Option] = [
    setting(
        "--rtr",
        f"Serve routers here.  [default: {DEFAULT_RTR}, unless --rtr-tls is given]",
        type=_ENDPOINT,
        multiple=True,
    ),
    setting("--rtr-tls", "Serve routers here over TLS.", type=_ENDPOINT, multiple=True),
    setting(
        "--http",
        "Serve the API, metrics and web page here.",
        type=_ENDPOINT,
        multiple=True,
        default=["127.0.0.1:8323"],
        show_default=True,
    ),
    setting("--no-sync/--sync", "Only follow what another process's `sync` publishes."),
    setting(
        "--interval",
        "The pause between polls of one repository.  [default: 2m for RRDP, else 10m]",
        type=DURATION,
    ),
    setting("--tls-cert", "The server's PEM certificate chain.", type=PATH, metavar="FILE"),
    setting("--tls-key", "Its key, if not in that file.", type=PATH, metavar="FILE"),
    setting(
        "--tls-client-ca",
        "Require of routers a certificate from these CAs, naming their IP address.",
        type=PATH,
        metavar="FILE",
    ),
    setting(
        "--rtr-allow",
        "Accept routers only from this prefix or address.  [default: any]",
        type=PREFIX,
        multiple=True,
    ),
    setting(
        "--rtr-max-connections",
        "The most routers at once.",
        type=click.IntRange(1, 100_000),
        default=1000,
        show_default=True,
        metavar="N",
    ),
    setting(
        "--rtr-max-version",
        "The highest protocol version to speak.",
        type=click.IntRange(0, 2),
        default=2,
        show_default=True,
        metavar="N",
    ),
    setting(
        "--rtr-announce-restart/--rtr-close-quietly",
        "Send version 2 routers Cache Restart on a stop. BIRD 2.16 to 3.3 then empty their tables.",
    ),
    *(
        setting(name, meaning, type=DURATION, default=default, show_default=True)
        for name, default, meaning in (
            ("--rtr-refresh", "1h", "How often routers should poll."),
            ("--rtr-retry", "10m", "How soon they should poll again after a failure."),
            ("--rtr-expire", "2h", "How long they may keep data that they cannot refresh."),
        )
    ),
]
