"""`rpvalidator explain`."""

import json
import sys
from pathlib import Path

import click

from rpvalidator.cli.options import Parsed, text_or_json
from rpvalidator.cli.output import last_result
from rpvalidator.explain.by_payload import Query, explain, parse_query
from rpvalidator.explain.explanation import explanation_record
from rpvalidator.explain.text import explanation_text
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix


@click.command("explain")
@click.argument("query", metavar="PREFIX|ASN|URI|HOST", type=Parsed("query", parse_query))
@click.option("--more-specifics", is_flag=True, help="Also explain the VRPs within the prefix.")
@text_or_json
def command(query: Query, more_specifics: bool, style: str, data_dir: Path) -> None:
    """Say why a payload is there, or why it is missing."""
    if more_specifics and not isinstance(query, Prefix):
        raise InputError("--more-specifics needs a prefix")
    with last_result(data_dir) as published:
        explanation = explain(published, query, more_specifics=more_specifics)
    if style == "json":
        print(json.dumps(explanation_record(explanation), indent=2))
    else:
        sys.stdout.writelines(explanation_text(explanation))
