"""When a command that names no configuration reads the one that the system's service reads."""

import os
from contextlib import suppress
from pathlib import Path

import click
from click.core import ParameterSource

from rpvalidator.cli.output import say
from rpvalidator.model.errors import Error, InputError, NoResultError
from rpvalidator.store.connection import default_data_dir
from rpvalidator.store.result.published import open_published

SYSTEM_CONFIG = Path("/etc/rpvalidator/rpvalidator.toml")

_SIGNS_OF_A_TRIAL = ("tal", "mirror", "at")


def fallback_config() -> Path | None:
    """For a command that names no data directory either. A user's own result comes first."""
    return SYSTEM_CONFIG if os.path.lexists(SYSTEM_CONFIG) and not _has_own_result() else None


def _has_own_result() -> bool:
    try:
        with open_published(default_data_dir(), 0):
            return True
    except (NoResultError, InputError):  # the second means that there is no home directory
        return False
    except Error:  # a damaged database is still the user's, but one out of reach is not
        return os.path.exists(default_data_dir())


def check_fallback_for_writing(data_dir: Path, *, quiet: bool) -> None:
    """A command that has fallen back is about to change what the service's routers get."""
    context = click.get_current_context()
    if not context.meta.get("fallback_config"):
        return
    given = (ParameterSource.COMMANDLINE, ParameterSource.ENVIRONMENT)
    for name in _SIGNS_OF_A_TRIAL:
        if context.get_parameter_source(name) in given:
            raise InputError(
                f"--{name} would change the result in {data_dir}; for a trial, give --data-dir, "
                f"and if you mean that, give --config {SYSTEM_CONFIG}"
            )
    with suppress(OSError, KeyError):  # files made by root would lock the service out
        if data_dir.stat().st_uid != os.geteuid():
            raise InputError(
                f"{SYSTEM_CONFIG} names {data_dir}, which belongs to {data_dir.owner()}; run this "
                f"with `sudo -u {data_dir.owner()}`, or choose another directory with --data-dir"
            )
    if not quiet:
        say(f"rpvalidator: using {SYSTEM_CONFIG} and {data_dir}")
