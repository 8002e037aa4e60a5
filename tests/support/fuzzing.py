"""Fuzz targets, with seeds from the lab. A target may refuse its input, but never crash.

`python -m tests.support.fuzzing TARGET SECONDS` runs one under atheris.
"""

import sys
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

if __name__ == "__main__":
    import atheris

with atheris.instrument_imports(["rpvalidator"]) if __name__ == "__main__" else nullcontext():
    from rpvalidator import bgpsec
    from rpvalidator.bgpsec.hex_text import read_hex
    from rpvalidator.ccr import reader
    from rpvalidator.ccr.export import as_ccr
    from rpvalidator.explain import claims
    from rpvalidator.fetch.rrdp_xml import parse_changes, parse_notification
    from rpvalidator.model.errors import InputError
    from rpvalidator.model.findings import Rejection
    from rpvalidator.model.resources import Resources
    from rpvalidator.objects import (
        aspa,
        certificate,
        checklist,
        crl,
        ghostbusters,
        lenient,
        manifest,
        prefix_list,
        roa,
        signatures,
        signed,
        tak,
    )
    from rpvalidator.objects.tal import decode_tal
    from rpvalidator.store.result.published import open_published
    from tests.support import updates
    from tests.support.lab import Lab

SIGNED = {
    "roa": roa.decode_roa,
    "asa": aspa.decode_aspa,
    "sig": checklist.decode_checklist,
    "spl": prefix_list.decode_prefix_list,
    "gbr": ghostbusters.decode_ghostbusters,
    "tak": tak.decode_tak,
    "mft": lambda data: manifest.decode_manifest(data, 100),
}


class AnyDigest:
    """Publishers sign whatever they like, so a fuzzer must get past the digest and signature."""

    def __init__(self, data):
        pass

    def digest(self):
        return self

    def __ne__(self, other):
        return False


def signatures_waived():
    async def verify(*arguments):
        pass

    return patch.object(signatures.verify, "steps", verify), patch.object(
        signed, "sha256", AnyDigest
    )


def objects(data):
    for decode in (*SIGNED.values(), certificate.decode_certificate, crl.decode_crl):
        with suppress(Rejection):
            decode(data)
    with suppress(Rejection):
        certificate.decode_certificate(data, certificate.Role.TRUST_ANCHOR)
    lenient.certificate_in(data)
    lenient.resources_in(data)
    lenient.prefix_list_in(data)
    for extension in ("cer", "roa", "asa"):
        claims.claims_in(f"fuzzed.{extension}", data)


def tal(data):
    with suppress(InputError):
        decode_tal("fuzzed", data)


def rrdp(data):
    chunks = [data[: len(data) // 2], data[len(data) // 2 :]]
    with suppress(Rejection):
        parse_notification(chunks)
    for kind in ("snapshot", "delta"):
        with suppress(Rejection):
            list(parse_changes(chunks, kind, 100)[1])


PEERINGS = (
    bgpsec.Session(9, 10),
    bgpsec.Session(9, 9, confederation=8),
    bgpsec.Session(9, 2, confederation=8, peer_in_confederation=True),
    bgpsec.Session(9, 10, confederation=8, extended_messages=True),
)


def update(data):
    with suppress(InputError):
        read_hex(data.decode("latin-1"))
    pieces = list(bgpsec.split_messages([data[: len(data) // 2], data[len(data) // 2 :]]))
    assert b"".join(pieces) == data
    # With a sound header too, or nearly every change of length would stop there.
    for message in {*pieces[:3], updates.framed(data[19:65535])}:
        with suppress(bgpsec.MalformedError):
            bgpsec.Capabilities.from_open(message)
        bgpsec.verify(message, bgpsec.Session(9), updates.key_set(1, 2))
        try:
            decoded = bgpsec.decode_update(message)
        except bgpsec.MalformedError:
            continue
        encoded = bgpsec.encode_update(decoded, extended_messages=True)
        assert bgpsec.decode_update(encoded) == decoded
        try:
            sent = bgpsec.forward(decoded, PEERINGS[len(data) % 4], updates.signer(9))
        except InputError:
            continue
        announced = [prefix for each in sent for prefix in bgpsec.decode_update(each).prefixes]
        assert sorted(announced) == sorted(decoded.prefixes)


def ccr(data):
    """Any writer can give its states the right hashes, so a fuzzer must get past them."""
    with patch.object(reader, "sha256", AnyDigest), suppress(InputError):
        reader.decode_ccr(data)


TARGETS = {"ccr": ccr, "objects": objects, "tal": tal, "rrdp": rrdp, "update": update}


@cache
def seeds():
    with TemporaryDirectory() as name:
        lab = Lab(Path(name))
        lab.repository.rrdp = "https://rrdp.test/"
        isp = lab.ca("isp", "10.0.1.0-10.0.6.255", "2001:db8::/32", "AS1", "AS5-AS9")
        isp.roa(1, "10.0.2.0/23-24", "2001:db8::/32")
        isp.roa(1, "10.0.1.0/24", defect=lambda draft: setattr(draft, "ber", True))
        isp.aspa(1, 2, 3)
        isp.ghostbusters({"FN": "Operations", "TEL;TYPE=WORK": "+1 555 0100"})
        isp.prefix_list(1, "10.0.2.0/23", "10.0.2.0/24", "2001:db8::/32")
        isp.revoke(isp.router(5))
        lab.anchor.tak(None, isp.ta_key(), isp.ta_key("https://h/ta.cer", comments=["Next"]))
        lab.publish()
        lab.sync()
        with open_published(lab.data_dir, int(lab.clock)) as published:
            cache_state = b"".join(as_ccr(published))
        issued = list(lab.repository.files.values())
        resources = Resources.parse("10.0.1.0-10.0.6.255", "2001:db8::/32", "AS1", "AS5-AS9")
        issued.append(isp.checklist(resources, [("a.txt", bytes(32)), (None, bytes(32))]))
        for files in (
            {"rsync://h/m/a": b"one", "rsync://h/m/b": b"two"},
            {"rsync://h/m/a": b"three"},
        ):
            lab.repository.files = files
            lab.repository.write_rrdp(lab.root / "rrdp")
        text = lab.anchor.tal("https://h:443/ta.cer")
        return {
            "ccr": [cache_state],
            "objects": issued,
            "update": updates.samples(),
            "tal": [text.encode(), f"# comment\r\n{text}".encode("utf-16")],
            "rrdp": [
                path.read_bytes()
                for path in sorted(lab.root.rglob("*.xml"), key=lambda each: each.name)
            ],
        }


if __name__ == "__main__":
    target, seconds = sys.argv[1:]
    corpus = Path(".fuzz") / target
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()[target]):
        (corpus / f"seed-{number}").write_bytes(seed)
    for waiver in signatures_waived():
        waiver.start()
    options = [f"-max_total_time={seconds}", "-timeout=10", f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], *options, "-print_final_stats=1", str(corpus)], TARGETS[target])
    atheris.Fuzz()
