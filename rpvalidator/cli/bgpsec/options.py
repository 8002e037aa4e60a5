"""The options that the BGPsec commands share."""

import click

from rpvalidator.bgpsec.attributes import BGPSEC_PATH, check_bgpsec_type
from rpvalidator.cli.options import Function
from rpvalidator.cli.value_types import ASN


def _checked_type(context: click.Context, option: click.Parameter, value: int) -> int:
    check_bgpsec_type(value)
    return value


attribute_type_option = click.option(
    "--attribute-type",
    type=int,
    default=BGPSEC_PATH,
    show_default=True,
    metavar="N",
    callback=_checked_type,
    help="The type code of BGPsec_PATH. The examples of RFC 8608 use 30.",
)


def speaker_options(function: Function) -> Function:
    for option in (
        click.option(
            "--peer-in-confederation", is_flag=True, help="The peer is in our confederation."
        ),
        click.option("--confederation", type=ASN, help="The public AS of our confederation."),
        click.option(
            "--local-as", type=ASN, required=True, help="Our AS; in a confederation, our Member-AS."
        ),
    ):
        function = option(function)
    return function
