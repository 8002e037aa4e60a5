"""`rpvalidator explain`."""

import json
import sys
from pathlib import Path

import click

from rpvalidator.cli.options import text_or_json
from rpvalidator.cli.output import last_result
from rpvalidator.explain.explanation import explanation_record
from rpvalidator.explain.question import answer, parse_question
from rpvalidator.explain.text import explanation_text
from rpvalidator.model.errors import InputError
from rpvalidator.model.resources import Prefix


@click.command("explain")
@click.argument("words", nargs=-1, required=True, metavar="PREFIX|ASN|URI|HOST|ROUTE")
@click.option("--more-specifics", is_flag=True, help="Also explain the VRPs within the prefix.")
@text_or_json
def command(words: tuple[str, ...], more_specifics: bool, style: str, data_dir: Path) -> None:
    """Say why a payload is there, or why it is missing.

    A ROUTE is a prefix and an AS, such as 192.0.2.0/24 AS64496. It also gets its state.
    """
    question = parse_question(" ".join(words))
    if more_specifics and not isinstance(question.query, Prefix):
        raise InputError("--more-specifics needs a prefix")
    with last_result(data_dir, to_examine=True) as published:
        explanation = answer(published, question, more_specifics=more_specifics)
    if style == "json":
        print(json.dumps(explanation_record(explanation), indent=2))
    else:
        sys.stdout.writelines(explanation_text(explanation))
