"""The configuration file of the system's service, and whose outputs a configuration names."""

import os
from contextlib import suppress
from os.path import abspath, realpath
from pathlib import Path

import click
from click.core import ParameterSource

from rpvalidator.model.errors import Error
from rpvalidator.store.attempts import published_setup
from rpvalidator.store.connection import default_data_dir
from rpvalidator.store.database import looking_at
from rpvalidator.store.result.default_directory import SYSTEM_CONFIG, falls_back_on


def fallback_config() -> Path | None:
    """For a command that names neither a configuration nor a data directory."""
    return SYSTEM_CONFIG if falls_back_on(SYSTEM_CONFIG) else None


def why_not_to_use(context: click.Context, name: str) -> str | None:
    """Exports and receivers that were not typed are for the configured directory and real clock."""
    source = context.get_parameter_source(name)
    if not context.params[name] or source is ParameterSource.COMMANDLINE:
        return None
    if context.params["at"] is not None:
        return "they never get a result made with --at"
    places = [(context.default_map or {}).get("data_dir"), os.environ.get("RPVALIDATOR_DATA_DIR")]
    if source is ParameterSource.ENVIRONMENT:
        places.reverse()
    owner = places[0] or places[1] or _default_if_made_with(context.meta["config_in_use"])
    if owner and realpath(owner) != realpath(context.params["data_dir"]):
        return f"they belong to the data directory {owner}"
    return None


def _default_if_made_with(config: Path | None) -> Path | None:
    """For a configuration that names no data directory."""
    with suppress(Error, OSError), looking_at(default_data_dir()) as connection:
        setup = connection and published_setup(connection)
        origins = {each.origin.file for each in setup.entries if each.origin} if setup else set()
        if config and abspath(config) in origins:
            return default_data_dir()
    return None
