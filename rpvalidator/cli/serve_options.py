"""The settings of `serve`, apart from the command so that reading a configuration stays quick."""

import click

SERVE_SETTINGS: list[click.Option] = []
