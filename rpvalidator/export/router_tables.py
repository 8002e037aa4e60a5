"""Tables for a routing daemon's configuration to include. Only numbers and prefixes go in."""

from collections.abc import Iterator

from rpvalidator.model.payloads import Aspa
from rpvalidator.model.resources import AS_TRANS, IPV4_WIDTH, IPV6_WIDTH
from rpvalidator.model.streaming import in_batches
from rpvalidator.model.times import NEVER
from rpvalidator.rtr.payload_pdus import MOST_PROVIDERS
from rpvalidator.store.result import served_payloads
from rpvalidator.store.result.published import Published

_HEADING = "# Written by rpvalidator, which will replace it.\n"


def as_bird(published: Published) -> Iterator[str]:
    yield _HEADING
    for version, width in ((4, IPV4_WIDTH), (6, IPV6_WIDTH)):
        yield _bird_table(f"roa{version}", f"ROAS{version}")
        yield from in_batches(
            f"\troute {prefix} max {max_length} as {asn};\n"
            for asn, prefix, max_length, _, _ in served_payloads.vrps_of_family(published, width)
        )
        yield "}\n"


def as_bird_with_aspas(published: Published) -> Iterator[str]:
    yield from as_bird(published)
    yield _bird_table("aspa", "ASPAS")
    for aspa in served_payloads.aspas(published):
        yield f"\troute aspa {aspa.customer} providers {_providers(aspa)};\n"
    yield "}\n"


def _bird_table(kind: str, name: str) -> str:
    """The protocol has a name so that BIRD knows it again on a reload, and applies the change."""
    return (
        f"\n{kind} table {name};\n\n"
        f"protocol static rpvalidator_{name.lower()} {{\n\t{kind} {{ table {name}; }};\n"
    )


def as_openbgpd(published: Published) -> Iterator[str]:
    yield _HEADING + "\nroa-set {\n"
    yield from in_batches(
        f"\t{prefix}{'' if prefix.endswith(f'/{most}') else f' maxlen {most}'} "
        f"source-as {asn}{_expiry(published, expires)}\n"
        for asn, prefix, most, _, expires in served_payloads.vrp_fields(published)
    )
    yield "}\n"


def as_openbgpd_with_aspas(published: Published) -> Iterator[str]:
    yield from as_openbgpd(published)
    yield "\naspa-set {\n"
    for aspa in served_payloads.aspas(published):
        if not _openbgpd_omission(aspa):
            yield (
                f"\tcustomer-as {aspa.customer}{_expiry(published, aspa.expires)} "
                f"provider-as {{ {_providers(aspa)} }}\n"
            )
    yield "}\n"
    yield from (f"# {omission}\n" for omission in omissions(published, "openbgpd-aspa"))


def omissions(published: Published, format_name: str) -> list[str]:
    """A sentence for each payload that would make the daemon refuse the whole file."""
    aspas = served_payloads.aspas(published) if format_name == "openbgpd-aspa" else ()
    return list(filter(None, map(_openbgpd_omission, aspas)))


def _openbgpd_omission(aspa: Aspa) -> str | None:
    """An ASPA goes in whole or not at all, since part of its providers would reject good routes."""
    if aspa.customer == AS_TRANS:
        refused = "that AS as a customer"
    elif len(aspa.providers) > MOST_PROVIDERS:
        refused = f"more than {MOST_PROVIDERS:,} providers"
    else:
        return None
    return f"the ASPA of AS{aspa.customer} is left out, because OpenBGPD refuses {refused}"


def _expiry(published: Published, expires: int) -> str:
    """A table of the past has none, or the daemon would load only a part of it."""
    return "" if expires == NEVER or published.is_past else f" expires {expires}"


def _providers(aspa: Aspa) -> str:
    return ", ".join(map(str, aspa.providers))
