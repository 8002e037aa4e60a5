"""`rpvalidator bgpsec decode`."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from rpvalidator.bgpsec.capability import Capabilities
from rpvalidator.bgpsec.messages import MalformedError, message_type
from rpvalidator.bgpsec.path import SignatureBlock, algorithm_class
from rpvalidator.bgpsec.update import Code, Reach, Update, decode_update
from rpvalidator.cli.bgpsec.inputs import attribute_type_option, read_messages
from rpvalidator.cli.options import query_options
from rpvalidator.cli.output import print_records
from rpvalidator.cli.value_types import PATH
from rpvalidator.model.resources import format_address
from rpvalidator.model.text import counted

Record = dict[str, Any]

_COLUMNS = ("message", "type", "length", "prefixes", "withdrawn", "next_hop", "as_path", "error")


@click.command("decode")
@click.argument("file", type=PATH)
@attribute_type_option
@query_options
def command(file: Path, attribute_type: int, style: str, data_dir: Path) -> None:
    """Show the fields of each message in FILE: binary or hex, or - for standard input."""
    records = (_record(*numbered, attribute_type) for numbered in read_messages(file))
    if style == "table":
        for record in records:
            print(*_lines(record), sep="\n")
    else:
        blank = dict.fromkeys(_COLUMNS if style == "csv" else ())
        print_records((blank | each for each in records), _COLUMNS, style)


def _record(number: int, message: bytes, attribute_type: int) -> Record:
    record: Record = {"message": number, "type": None, "length": len(message), "error": None}
    try:
        record["type"] = message_type(message)
        if record["type"] == "UPDATE":
            record |= _update_fields(decode_update(message, attribute_type))
        elif record["type"] == "OPEN":
            record["capabilities"] = {
                name: sorted(value) if isinstance(value, frozenset) else value
                for name, value in asdict(Capabilities.from_open(message)).items()
            }
    except MalformedError as error:
        record["error"] = str(error)
    return record


def _update_fields(update: Update) -> Record:
    segments, blocks = update.bgpsec_path or ((), ())
    reach = update.value_of(Reach)
    plain = {code: value for _, code, value in update.attributes if isinstance(value, bytes)}
    next_hop = reach.next_hop if reach else plain.get(Code.NEXT_HOP)
    return {
        "prefixes": list(map(str, update.prefixes)),
        "withdrawn": list(map(str, update.withdrawn)),
        "next_hop": _format_next_hop(next_hop) if next_hop else None,
        "as_path": str(update.as_path),
        "attributes": [
            {
                "type": each.type,
                "name": each.name,
                "flags": each.flags,
                "value": plain[each.type].hex().upper() if each.type in plain else None,
                "error": each.error,
            }
            for each in update.attributes
        ],
        "secure_path": [
            {"asn": each.asn, "pcount": each.pcount, "confed_segment": each.confed_segment}
            for each in segments
        ],
        "signature_blocks": list(map(_block_fields, blocks)),
    }


def _block_fields(block: SignatureBlock) -> Record:
    return {
        "algorithm": block.algorithm,
        "algorithm_class": algorithm_class(block.algorithm),
        "signatures": [
            {"ski": ski.hex().upper(), "signature": value.hex().upper()}
            for ski, value in block.signatures
        ],
    }


def _format_next_hop(next_hop: bytes) -> str:
    addresses = (next_hop[start : start + 16] for start in range(0, len(next_hop), 16))
    return " ".join(format_address(8 * len(each), int.from_bytes(each)) for each in addresses)


def _lines(record: Record) -> Iterator[str]:
    size = counted(record["length"], "octet")
    yield f"Message {record['message']}: {record['type'] or 'unreadable'}, {size}"
    for label, value in _labelled(record):
        if value:
            yield f"  {label:<19}{' '.join(map(str, value)) if isinstance(value, list) else value}"


def _labelled(record: Record) -> Iterator[tuple[str, object]]:
    yield "Error", record["error"]
    if capabilities := record.get("capabilities"):
        yield "Four-octet AS", capabilities["four_octet_as"] or "no"
        yield "Multiprotocol AFI", capabilities["multiprotocol"] or "none"
        yield "Sends BGPsec AFI", capabilities["send"] or "none"
        yield "Takes BGPsec AFI", capabilities["receive"] or "none"
        yield "Extended messages", "yes" if capabilities["extended_messages"] else "no"
    yield "Announces", record.get("prefixes")
    yield "Withdraws", record.get("withdrawn")
    yield "Next hop", record.get("next_hop")
    yield "AS path", record.get("as_path")
    for each in record.get("attributes", ()):
        yield f"Attribute {each['type']}", list(filter(None, (each["name"], each["value"]))) or "-"
        yield "  Error", each["error"]
    for each in record.get("secure_path", ()):
        flag = ", Confed_Segment" if each["confed_segment"] else ""
        yield "Segment", f"AS{each['asn']}, pCount {each['pcount']}{flag}"
    for block in record.get("signature_blocks", ()):
        yield "Algorithm suite", f"{block['algorithm']} ({block['algorithm_class']})"
        for each in block["signatures"]:
            yield "  Key", each["ski"]
            yield "  Signature", each["signature"]
