"""One defect at a time: the object is rejected under its code, and its siblings stay."""

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from rpvalidator.lab import contents, der, drafts
from rpvalidator.lab import extensions as x
from rpvalidator.lab.keys import Key, describe_router_key
from rpvalidator.model.resources import INHERIT, Prefix, Resources
from tests.support.catalogue import case
from tests.support.lab import NOWHERE

SHA384_WITH_RSA = drafts.algorithm("1.2.840.113549.1.1.12")
CONTACT = {"FN": "Operations", "EMAIL": "noc@example.net"}
seq, integer = der.sequence, der.integer


def change(**fields):
    return lambda draft: vars(draft).update(fields)


def extend(identifier, value, critical=False, under=None):
    encoded = drafts.extension(identifier, value, critical=critical)[identifier]
    return lambda draft: draft.extensions.update({under or identifier: encoded})


def drop(*identifiers):
    return lambda draft: [draft.extensions.pop(each) for each in identifiers]


def of_ee(defect):
    return lambda draft: defect(draft.certificate)


def holding(resources):
    def defect(draft):
        kept = {
            k: v for k, v in draft.extensions.items() if k not in (x.IP_RESOURCES, x.AS_RESOURCES)
        }
        draft.extensions = kept | x.of_resources(resources)

    return defect


def bits(prefix):
    return x.prefix_bits(Prefix.parse(prefix))


def addresses(*entries, family=x.AFI[32]):
    return extend(x.IP_RESOURCES, seq(seq(family, seq(*entries))), True)


def as_numbers(*entries):
    return extend(x.AS_RESOURCES, seq(der.tagged(0, seq(*entries))), True)


def sia(directory, manifest, notify=None):
    places = {x.CA_REPOSITORY: directory, x.RPKI_MANIFEST: manifest, x.RPKI_NOTIFY: notify}
    return lambda draft: draft.extensions.update(x.access(x.SIA, places))


def attribute(identifier, *values):
    return change(attributes={identifier: drafts.attribute(identifier, *values) if values else b""})


def roa_of(*entries, asn=64496, family=x.AFI[32], version=b"", times=1):
    return change(content=seq(version, integer(asn), seq(seq(family, seq(*entries)) * times)))


def utf8_name(text):
    return seq(der.set_of(seq(der.oid(drafts.COMMON_NAME), der.element(0x0C, text.encode()))))


def other_key(make):
    return lambda draft: setattr(draft, "key_info", make())


def check_alone_rejected(lab, code, issue):
    isp = lab.ca("isp", "10.0.0.0/8", "AS64496-AS64511")
    isp.roa(64500, "10.9.0.0/16")
    file = issue(isp)
    seen = lab.validate()
    assert (seen.codes, seen.asns, seen.keys, seen.aspas) == ({code}, {64500}, [], [])
    assert seen.finding(code).uri == isp.directory + file
    assert seen.statuses[isp.directory + file] == "invalid"


P = bits("10.0.0.0/16")

CERTIFICATES = [
    case("cert.malformed", change(not_before=der.NULL)),
    case("cert.version", change(version=1)),
    case("cert.serial", change(serial=0)),
    case("cert.serial", change(serial=2**159), id="21-octets"),
    case("cert.serial", change(serial=10**50_000), id="huge"),
    case("cert.validity", change(not_before=der.time(2**31 + 10**9))),
    case("cert.unique-id", change(unique_ids=der.element(0x82, b"\0a"))),
    case("time.encoding", change(not_before=der.generalized_time(10**9))),
    case("time.encoding", change(not_after=der.element(0x18, b"20600101000000.5Z")), id="fraction"),
    case("name.attributes", change(subject=seq())),
    case("signature.algorithm", change(algorithm=SHA384_WITH_RSA)),
    case(
        "key.algorithm",
        other_key(
            lambda: describe_router_key(ec.generate_private_key(ec.SECP256R1()).public_key())[0]
        ),
    ),
    case("key.size", other_key(lambda: Key(rsa.generate_private_key(65537, 1024)).info)),
    case("cert.extension-duplicate", extend(x.SKI, der.octet_string(bytes(20)), under="again")),
    case("cert.extension-missing", drop(x.AIA)),
    case("cert.extension-forbidden", extend(x.EKU, seq(der.oid(x.BGPSEC_ROUTER)))),
    case("cert.extension-criticality", extend(x.BASIC_CONSTRAINTS, seq(der.TRUE))),
    case("cert.extension-unknown-critical", extend("1.3.6.1.5.5.7.1.28", seq(), True)),
    case("cert.basic-constraints", extend(x.BASIC_CONSTRAINTS, seq(der.TRUE, integer(1)), True)),
    case("cert.ski", extend(x.SKI, der.octet_string(bytes(20)))),
    case("cert.aki", extend(x.AKI, seq(der.element(0x80, bytes(19))))),
    case("cert.key-usage", extend(x.KEY_USAGE, der.bit_string(b"\x86", 1), True)),
    case("cert.crldp", lambda draft: draft.extensions.update(x.crl_at("https://host/a.crl"))),
    case("cert.aia", extend(x.AIA, seq())),
    case("cert.sia", sia("rsync://host/module/a/", None)),
    case("cert.sia", sia("rsync://host/module/a/", "rsync://host/module/b/a.mft"), id="elsewhere"),
    case("cert.sia", sia("rsync://host/module/../", "rsync://host/module/../a.mft"), id="dots"),
    case("cert.sia", sia("rsync://-e.sh/module/", "rsync://-e.sh/module/a.mft"), id="dash-host"),
    case("cert.sia", sia("rsync://h/m/", "rsync://h/m/a.mft", "http://h/n.xml"), id="plain-http"),
    case("cert.policy", extend(x.POLICIES, seq(seq(der.oid("1.3.6.1.5.5.7.14.3"))), True)),
    case("resources.missing", holding(Resources())),
    case("resources.malformed", addresses(der.bit_string(bytes(5)))),
    case("resources.malformed", as_numbers(integer(2**32)), id="asn"),
    case("resources.malformed", addresses(seq(bits("10.2.0.0/16"), P)), id="backwards"),
    case("resources.family", addresses(P, family=der.octet_string(b"\0\1\1"))),
    case("resources.rdi", extend(x.AS_RESOURCES, seq(der.tagged(1, der.NULL)), True)),
    case("resources.empty", addresses()),
    case("resources.not-canonical", addresses(bits("10.2.0.0/16"), P), id="order"),
    case("resources.not-canonical", addresses(P, bits("10.1.0.0/16")), id="adjacent"),
    case("resources.not-canonical", addresses(P, bits("10.0.1.0/24")), id="overlap"),
    case("resources.not-canonical", addresses(seq(P, P)), id="range-is-a-prefix"),
    case("resources.not-canonical", as_numbers(integer(64496), integer(64497)), id="asns"),
    case("resources.overclaim", holding(Resources.parse("10.0.0.0-11.0.0.0"))),
    case("resources.overclaim", holding(Resources.parse("10.0.0.0/16", "AS1")), id="asn"),
    case("resources.overclaim", holding(Resources.parse("2001:db8::/32")), id="other-family"),
    case("path.issuer-key", lambda draft: draft.extensions.update(x.authority_key(bytes(20)))),
    case("path.issuer-name", change(issuer=drafts.name("someone else"))),
    case("path.signature", lambda draft: setattr(draft, "signer", Key())),
    case("path.not-yet-valid", change(not_before=der.time(2**32), not_after=der.time(2**32))),
    case("path.expired", change(not_before=der.time(10**9), not_after=der.time(10**9))),
    case("path.crl", lambda draft: draft.extensions.update(x.crl_at("rsync://h/m/old.crl"))),
]


@pytest.mark.parametrize(("code", "defect"), CERTIFICATES)
def test_ca_certificate(lab, code, defect):
    def issue(isp):
        isp.ca("customer", "10.0.0.0/16", defect=defect).roa(64496, "10.0.0.0/16")
        return "customer.cer"

    check_alone_rejected(lab, code, issue)


def wrong_ee_key(draft):
    draft.signer = Key()


ROAS = [
    case("cms.malformed", change(crls=der.NULL)),
    case("cms.not-signed-data", change(outer_type="1.2.840.113549.1.7.1")),
    case("cms.version", change(version=1)),
    case("cms.digest-algorithm", change(digest=drafts.algorithm("1.3.14.3.2.26"))),
    case("cms.content-type", change(content_type=contents.ASPA)),
    case("cms.content-missing", change(content=None)),
    case("cms.certificates", change(certificate_count=2)),
    case("cms.crls", change(crls=der.tagged(1))),
    case("cms.signers", change(signer_count=0)),
    case("cms.signer-version", change(signer_version=1)),
    case("cms.signer-id", change(signer_id=bytes(20))),
    case("cms.attribute-missing", attribute(drafts.MESSAGE_DIGEST)),
    case("cms.attribute-repeated", attribute(drafts.SIGNING_TIME, der.time(1), der.time(2))),
    case("cms.attribute-forbidden", attribute("1.2.840.113549.1.9.15", seq())),
    case("cms.attribute-content-type", attribute(drafts.CONTENT_TYPE, der.oid(contents.ASPA))),
    case("cms.message-digest", attribute(drafts.MESSAGE_DIGEST, der.octet_string(bytes(32)))),
    case("cms.signing-time-missing", attribute(drafts.SIGNING_TIME)),
    case("cms.binary-signing-time", attribute("1.2.840.113549.1.9.16.2.46", integer(1))),
    case("cms.signature-algorithm", change(signature_algorithm=SHA384_WITH_RSA)),
    case("cms.signature", wrong_ee_key),
    case("cms.unsigned-attributes", change(unsigned_attributes=der.tagged(1))),
    case("cert.extension-forbidden", of_ee(extend(x.BASIC_CONSTRAINTS, seq(), True)), id="ee"),
    case("path.signature", of_ee(wrong_ee_key), id="ee"),
    case("resources.overclaim", of_ee(holding(Resources.parse("10.0.0.0/7"))), id="ee"),
    case("roa.malformed", change(content=b"")),
    case("roa.version", roa_of(seq(P), version=der.tagged(0, integer(1)))),
    case("roa.version", roa_of(seq(P), version=der.tagged(0, integer(0))), id="encoded-default"),
    case("roa.asn", roa_of(seq(P), asn=2**32)),
    case("roa.asn", roa_of(seq(P), asn=-(10**50_000)), id="huge"),
    case("roa.family", roa_of()),
    case("roa.family", roa_of(seq(P), times=2), id="twice"),
    case("roa.prefix", roa_of(seq(der.bit_string(bytes(5))))),
    case("roa.prefix", roa_of(seq(bits("::ffff:10.0.0.0/112")), family=x.AFI[128]), id="mapped"),
    case("roa.max-length", roa_of(seq(P, integer(15)))),
    case("roa.max-length", roa_of(seq(P, integer(33))), id="too-long"),
    case("roa.resources", of_ee(holding(Resources(None)))),
    case("roa.resources", of_ee(holding(Resources.parse("10.0.0.0/16", "AS64496"))), id="asn"),
    case("roa.overclaim", roa_of(seq(P), seq(bits("10.1.0.0/16")))),
]


@pytest.mark.parametrize(("code", "defect"), ROAS)
def test_roa(lab, code, defect):
    check_alone_rejected(lab, code, lambda isp: isp.roa(64496, "10.0.0.0/16", defect=defect))


def nested(depth, opening=b"\x30\x80"):
    return opening * depth + b"\0\0" * depth


@pytest.mark.parametrize("extension", ["roa", "cer", "asa", "gbr"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda good: b"",
        lambda good: good[:-1],
        lambda good: good + b"\0",
        lambda good: nested(200_000),
    ],
    ids=["empty", "truncated", "trailing", "nested"],
)
def test_rubbish(lab, extension, spoil):
    def issue(isp):
        isp.products[f"odd.{extension}"] = spoil(next(iter(isp.products.values())))
        return f"odd.{extension}"

    check_alone_rejected(lab, "cert.malformed" if extension == "cer" else "cms.malformed", issue)


def providers(*asns, customer=64496):
    return change(content=contents.aspa(customer, asns))


@pytest.mark.parametrize(
    ("code", "defect"),
    [
        case("aspa.malformed", change(content=seq())),
        case("aspa.version", change(content=seq(integer(64496), seq(integer(1))))),
        case("aspa.customer", providers(1, customer=0)),
        case("aspa.providers", providers(), id="none"),
        case("aspa.providers", providers(2, 1), id="order"),
        case("aspa.providers", providers(1, 1), id="twice"),
        case("aspa.providers", providers(0, 1), id="as0"),
        case("aspa.providers", providers(64496), id="itself"),
        case("aspa.providers", providers(2**32), id="range"),
        case("aspa.resources", providers(1, customer=64497)),
        case("aspa.resources", of_ee(holding(Resources.parse("64496-64497"))), id="range"),
        case("aspa.resources", of_ee(holding(Resources(asns=None))), id="inherit"),
        case("aspa.resources", of_ee(holding(Resources.parse("64496", "10.0.0.0/8"))), id="ip"),
    ],
)
def test_aspa(lab, code, defect):
    check_alone_rejected(lab, code, lambda isp: isp.aspa(64496, 1, defect=defect))


@pytest.mark.parametrize(
    ("code", "defect"),
    [
        case("gbr.vcard", change(content=contents.vcard(CONTACT).replace(b"4.0", b"2.1"))),
        case("gbr.vcard", change(content=b"BEGIN:VCARD"), id="one-line"),
        case("gbr.property", change(content=contents.vcard(CONTACT | {"N": "Team"})), id="n"),
        case("gbr.property", change(content=contents.vcard(CONTACT | {"TITLE": "Chief"}))),
        case("gbr.contact", change(content=contents.vcard({"FN": "Operations"}))),
        case("gbr.resources", of_ee(holding(Resources.parse("10.0.0.0/8")))),
    ],
)
def test_ghostbusters(lab, code, defect):
    check_alone_rejected(lab, code, lambda isp: isp.ghostbusters(CONTACT, defect=defect))


@pytest.mark.parametrize(
    ("code", "defect"),
    [
        case(
            "key.router",
            other_key(
                lambda: describe_router_key(ec.generate_private_key(ec.SECP384R1()).public_key())[0]
            ),
        ),
        case(
            "key.router",
            lambda draft: setattr(draft, "key_info", draft.key_info[:-32] + bytes(32)),
            id="off-curve",
        ),
        case("cert.eku", extend(x.EKU, seq(der.oid("2.5.29.37.0")))),
        case("cert.extension-missing", drop(x.EKU), id="router"),
        case("cert.extension-forbidden", holding(Resources.parse("64496", "10.0.0.0/8")), id="ip"),
        case("cert.extension-forbidden", sia("rsync://h/m/", None), id="sia"),
        case("router.resources", holding(Resources(asns=None))),
        case("resources.overclaim", holding(Resources.parse("AS1")), id="router"),
        case("limit.router-asns", holding(Resources.parse("0-4294967295"))),
    ],
)
def test_router_certificate(lab, code, defect):
    check_alone_rejected(lab, code, lambda isp: isp.router(64496, defect=defect))


def listing(*entries, number=1, life=10**10, algorithm=drafts.SHA256, version=b""):
    files = seq(*(seq(der.ia5_string(name), der.bit_string(digest)) for name, digest in entries))
    times = der.generalized_time(10**9), der.generalized_time(10**9 + life)
    return change(content=seq(version, integer(number), *times, der.oid(algorithm), files))


ODD_NAMES = [
    "../up.roa",
    "a/b.roa",
    "a b.roa",
    ".roa",
    "a.b.roa",
    "a.roas",
    "a\0.roa",
    "a.roa\n",
    "",
]


@pytest.mark.parametrize(
    ("code", "defect"),
    [
        case("manifest.malformed", change(content=seq())),
        case("manifest.version", listing(version=der.tagged(0, integer(1)))),
        case("manifest.number", listing(number=2**159)),
        case("manifest.updates", listing(life=0)),
        case("manifest.hash-algorithm", listing(algorithm="1.3.14.3.2.26")),
        case("manifest.file-hash", listing(("a.roa", bytes(20)))),
        *(
            case("manifest.file-name", listing((name, bytes(32))), id=str(n))
            for n, name in enumerate(ODD_NAMES)
        ),
        case("manifest.file-duplicate", listing(("a.roa", bytes(32)), ("a.roa", bytes(32)))),
        case("manifest.resources", of_ee(holding(INHERIT._replace(ipv4=((1, 1),))))),
        case(
            "manifest.location",
            of_ee(
                lambda ee: ee.extensions.update(
                    x.access(x.SIA, {x.SIGNED_OBJECT: "rsync://h/m/a.mft"})
                )
            ),
        ),
        case(
            "manifest.premature",
            of_ee(change(not_before=der.time(2**32), not_after=der.time(2**32))),
        ),
    ],
)
def test_manifest(lab, code, defect):
    lab.ca("sibling").roa(64500, "10.9.0.0/16")
    isp = lab.ca("isp")
    isp.roa(64496, "10.0.0.0/16")
    isp.publish(defect=defect)
    seen = lab.validate()
    assert (seen.codes, seen.asns) == ({code, "manifest.none"}, {64500})
    assert seen.statuses[isp.directory + "isp.mft"] == "invalid"


@pytest.mark.parametrize(
    ("code", "defect"),
    [
        case("crl.malformed", change(this_update=der.NULL)),
        case("crl.version", change(version=0)),
        case("crl.updates", change(next_update=b"")),
        case("crl.extensions", drop(x.CRL_NUMBER)),
        case("crl.extensions", extend(x.CRL_NUMBER, integer(1), True), id="critical"),
        case("crl.number", extend(x.CRL_NUMBER, integer(-1))),
        case("crl.entry-serial", change(entries=[seq(integer(0), der.time(0))])),
        case("crl.entry-extensions", change(entries=[seq(integer(99), der.time(0), seq())])),
        case("crl.premature", change(this_update=der.time(2**32), next_update=der.time(2**32))),
        case("crl.stale", change(this_update=der.time(0), next_update=der.time(1))),
        case("path.signature", wrong_ee_key, id="crl"),
    ],
)
def test_crl(lab, code, defect):
    lab.ca("sibling").roa(64500, "10.9.0.0/16")
    isp = lab.ca("isp")
    isp.roa(64496, "10.0.0.0/16")
    isp.publish(crl_defect=defect)
    seen = lab.validate()
    assert (seen.codes, seen.asns) == ({code}, {64500})
    assert seen.statuses[isp.directory + "isp.crl"] == "invalid"


@pytest.mark.parametrize(
    ("code", "defect"),
    [
        case("cms.ber", change(ber=True)),
        case("name.not-printable", of_ee(change(subject=utf8_name("é")))),
        case("cert.extension-unknown", of_ee(extend("2.999.1", der.NULL))),
    ],
)
def test_what_only_strict_rejects(lab, code, defect):
    lab.ca("isp").roa(64496, "10.0.0.0/16", defect=defect)
    usual, strict = lab.validate(), lab.sync(strict=True)
    assert (usual.asns, usual.codes) == ({64496}, set())
    assert (strict.asns, strict.codes) == (set(), {code})
    tolerated = lab.sync(strict=True, tolerate=[code])
    assert (tolerated.asns, tolerated.finding(code).severity) == ({64496}, "notice")


def with_notify(draft):
    places = {x.SIGNED_OBJECT: f"{NOWHERE}main/isp/a.roa", x.RPKI_NOTIFY: "https://h/n.xml"}
    draft.extensions.update(x.access(x.SIA, places))


CPS = seq(seq(der.oid("1.3.6.1.5.5.7.2.1"), der.ia5_string("https://example.net/cps")))


@pytest.mark.parametrize(
    "oddity",
    [
        of_ee(with_notify),
        change(signature_algorithm=drafts.algorithm(drafts.SHA256_WITH_RSA)),
        change(digest=drafts.algorithm(drafts.SHA256)),
        of_ee(
            lambda ee: ee.extensions.update(x.access(x.AIA, {x.CA_ISSUERS: "rsync://h/m/x.cer"}))
        ),
        of_ee(extend(x.POLICIES, seq(seq(der.oid(x.RPKI_POLICY), CPS)), True)),
        roa_of(seq(P), seq(P, integer(16))),
    ],
    ids=["notify", "sha256-with-rsa", "null-parameters", "aia-elsewhere", "cps", "prefix-twice"],
)
def test_what_real_publishers_do_passes_even_strict(lab, oddity):
    lab.ca("isp").roa(64496, "10.0.0.0/16", file="a.roa", defect=oddity)
    seen = lab.validate(strict=True)
    assert (seen.vrps, seen.codes) == ({(64496, "10.0.0.0/16", 16)}, set())


def test_a_roa_of_a_megabyte(lab):
    count = 80_000
    entries = (
        seq(x.prefix_bits(Prefix(32, (10 << 24) + 2 * n, 31)), integer(32)) for n in range(count)
    )
    isp = lab.ca("isp")
    file = isp.roa(64496, "10.0.0.0/8", defect=roa_of(*entries))
    assert len(isp.products[file]) > 950_000
    assert len(lab.validate().vrps) == count
