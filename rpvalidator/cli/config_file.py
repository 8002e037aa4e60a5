"""The TOML configuration file. Its keys are the long options of `sync` and `serve`."""

import tomllib
from datetime import date
from os.path import expanduser
from pathlib import Path

import click

from rpvalidator.cli.routinator_config import refuse_routinators_keys
from rpvalidator.cli.setting_options import notify_options, serve_options, sync_options
from rpvalidator.cli.value_types import DIRECTORY
from rpvalidator.model.errors import InputError, reading
from rpvalidator.model.text import decode_text, suggestion


def read_config(path: Path) -> dict[str, object]:
    """The file's values by option name, as on the command line. A path is a `Path`."""
    with reading(path, "configuration"):
        data = path.read_bytes()
    try:
        document = tomllib.loads(decode_text(data))
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None

    data_dir = click.Option(["--data-dir"], type=DIRECTORY)
    settings = data_dir, *sync_options(), *notify_options(), *serve_options()
    options = {option.opts[0].removeprefix("--"): option for option in settings}
    refuse_routinators_keys(path, document, {*options, "limits"})
    values: dict[str, object] = {}
    for key, value in document.items():
        option = options.get("limit" if key == "limits" else key.replace("_", "-"))
        if option is None:
            remedy = suggestion(key, options) or "`rpvalidator serve --help` lists the options"
            raise InputError(f"{path}: unknown key {key!r}; {remedy}")
        if option.name in values:
            raise InputError(f"{path}: {key!r} is given twice; keep one")
        try:
            values[str(option.name)] = _converted(option, value, path.parent)
        except click.BadParameter as error:
            raise InputError(f"{path}: {key}: {error.message}") from None
    return values


def _converted(option: click.Option, value: object, base: Path) -> object:
    if not option.multiple:
        return _scalar(option, value, base)
    if isinstance(value, dict) and option.name == "limit":
        value = [f"{name}={number}" for name, number in value.items()]
    return [_scalar(option, each, base) for each in (value if isinstance(value, list) else [value])]


def _scalar(option: click.Option, value: object, base: Path) -> object:
    if option.is_flag:
        if not isinstance(value, bool):
            raise click.BadParameter(f"it must be true or false, not {value!r}")
        return value
    if isinstance(value, bool) or not isinstance(value, str | int | float | date):
        raise click.BadParameter("it must be a single string or number")
    text = str(value)
    # A relative path starts from the file's directory, because cron may run us from anywhere.
    if isinstance(option.type, click.Path):
        return base / expanduser(text)
    if option.name == "export" and ":" in text:
        name, _, place = text.partition(":")
        text = f"{name}:{base / expanduser(place)}"
    option.type.convert(text, option, None)  # so that the error names the file
    return text
