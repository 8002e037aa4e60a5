"""Which data directory is meant when none is named."""

import os
from pathlib import Path

from rpvalidator.model.errors import Error, InputError, NoResultError, reading
from rpvalidator.model.text import decode_text
from rpvalidator.store.connection import default_data_dir
from rpvalidator.store.result.published import open_published

SYSTEM_CONFIG = Path("/etc/rpvalidator/rpvalidator.toml")


def falls_back_on(system_config: Path) -> bool:
    """A user's own result comes before that of the system's service."""
    if not os.path.lexists(system_config):
        return False
    try:
        with open_published(default_data_dir(), 0):
            return False
    except (NoResultError, InputError):  # the second means that there is no home directory
        return True
    except Error:  # a damaged database is still the user's, but one out of reach is not
        return not os.path.exists(default_data_dir())


def directory_of_the_commands() -> Path:
    """The directory of a command that is given no flag."""
    if os.environ.get("RPVALIDATOR_DATA_DIR"):
        return default_data_dir()
    config = os.environ.get("RPVALIDATOR_CONFIG") or (
        falls_back_on(SYSTEM_CONFIG) and SYSTEM_CONFIG
    )
    if not config:
        return default_data_dir()
    import tomllib  # most programs name their directory

    with reading(config, "configuration"):
        try:
            document = tomllib.loads(decode_text(Path(config).read_bytes()))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not valid TOML: {error}") from None
    named = document.get("data-dir", document.get("data_dir"))
    return Path(config).parent / os.path.expanduser(str(named)) if named else default_data_dir()
