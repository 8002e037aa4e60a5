"""`rpvalidator serve`."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from ipaddress import ip_network
from typing import Any

import click
from click.core import ParameterSource

from rpvalidator.cli.options import state_options
from rpvalidator.cli.setting_options import (
    DEFAULT_RTR,
    as_configured,
    notify_options,
    reconfigure_option,
    serve_options,
    sync_options,
)
from rpvalidator.cli.sync import checked_exports, receivers_from, settings_from
from rpvalidator.export.atomic_file import descriptor_of
from rpvalidator.listening import Endpoint, log, start_logging
from rpvalidator.model.errors import Error, InputError, StoreError
from rpvalidator.rtr.pdu import Timers
from rpvalidator.rtr.settings import RouterSettings, TlsFiles
from rpvalidator.serve.settings import ServeSettings
from rpvalidator.store.database import upgrade
from rpvalidator.store.locks import check_owner
from rpvalidator.sync.inputs import load_inputs
from rpvalidator.sync.setup import admitted


@click.command("serve", params=[*serve_options(), *sync_options(), *notify_options()])
@reconfigure_option
@state_options
@click.pass_context
def command(context: click.Context, /, **options: Any) -> None:
    """Feed routers over RTR, and people and programs over HTTP.

    The server polls the repositories and publishes each change. It also takes the options of
    `sync`. On SIGHUP, the server rereads the TLS files, and the files and settings of `sync`.
    Then it polls every repository.
    """
    for name in ("slurm", "watch", "export", "after_export", "reconfigure"):
        if options["no_sync"] and _is_typed(context, name):
            raise InputError(
                f"--{name.replace('_', '-')} has no effect with --no-sync, because it acts when a "
                "run is published; give it to `rpvalidator sync`"
            )
    if options["interval"] == 0:
        raise InputError("--interval must be at least 1s; for no syncs at all, use --no-sync")
    settings = ServeSettings(
        data_dir=options["data_dir"],
        rtr=options["rtr"] or (() if options["rtr_tls"] else (Endpoint.parse(DEFAULT_RTR),)),
        rtr_tls=options["rtr_tls"],
        http=options["http"],
        routers=RouterSettings(
            highest_version=options["rtr_max_version"],
            timers=Timers(options["rtr_refresh"], options["rtr_retry"], options["rtr_expire"]),
            allowed=tuple(ip_network(str(prefix)) for prefix in options["rtr_allow"]),
            most_connections=options["rtr_max_connections"],
            tls=_tls_files(options),
            announce_restart=options["rtr_announce_restart"],
        ),
        sync_arguments=None if options["no_sync"] else tuple(_sync_arguments(context)),
        interval=options["interval"],
        reconfigure=options["reconfigure"],
        receivers=receivers_from(context),
    )
    with suppress(Error):  # whoever holds or owns the directory upgrades it
        upgrade(settings.data_dir)
    if not options["no_sync"]:
        _refuse_a_slip(context)

    from rpvalidator.serve.service import serve  # `--help` need not wait for the web libraries

    start_logging(quiet=options["quiet"] and not options["verbose"])
    if options["no_sync"] and options["slurm"]:  # `sync` may share the file or variable
        log.warning("with --no-sync, the SLURM files apply only if `sync` is given them too")
    serve(settings)


def _refuse_a_slip(context: click.Context) -> None:
    """Any other fault is the child's to report, while routers get the stored result."""
    check_owner(context.params["data_dir"])
    for _, path in checked_exports(context):
        if descriptor_of(path) is not None:
            raise InputError(f"`serve` cannot export to {path}; name a file")
    try:
        inputs = load_inputs(settings_from(context))
    except Error:
        return
    with suppress(StoreError):
        admitted(inputs, int(time.time()))


def _tls_files(options: Mapping[str, Any]) -> TlsFiles | None:
    files = TlsFiles(options["tls_cert"], options["tls_key"], options["tls_client_ca"])
    if options["rtr_tls"] and not files.certificate:
        raise InputError("--rtr-tls needs --tls-cert")
    if not options["rtr_tls"] and (files.certificate or files.key or files.client_ca):
        raise InputError("the --tls options protect nothing without --rtr-tls; give it HOST:PORT")
    return files if options["rtr_tls"] else None


def _sync_arguments(context: click.Context) -> Iterator[str]:
    """Only the typed options. The child reads the variables and the configuration file itself."""
    yield f"--data-dir={context.params['data_dir']}"
    if config := context.meta["config_in_use"]:
        yield f"--config={config}"
    for option in sync_options():
        name, flag = str(option.name), option.opts[0]
        if _is_typed(context, name):
            match as_configured(name, context.params[name]):
                case bool(is_on):
                    yield flag if is_on else option.secondary_opts[0]
                case list(values):
                    yield from (f"{flag}={each}" for each in values)
                case value:
                    yield f"{flag}={value}"


def _is_typed(context: click.Context, name: str) -> bool:
    return context.get_parameter_source(name) is ParameterSource.COMMANDLINE
