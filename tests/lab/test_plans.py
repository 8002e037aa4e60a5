"""What a plan may say, what is refused, and the defects that can be asked for."""

import pytest

from rpvalidator.lab.plan_file import read_plan
from rpvalidator.objects.ghostbusters import decode_ghostbusters
from tests.support.plans import ANCHOR, ISP, roa

ASPA = "[[ca.aspa]]\ncustomer = 64512\nproviders = [64513]\n"
ROUTER = '[[ca.router]]\nname = "edge"\nasns = [64512]\n'
CONTACT = '[[ca.contact]]\nname = "Operations"\nemail = "noc@example.net"\n'
HERE = " # here"

# The line that is to be blamed is marked.
REFUSED = [
    ("ca 'isp', roa 1, prefixes: 10.2.0.0/16 is not within the resources of this CA; correct it, "
     'or ask for it with defect = "overclaim"',
     '[[ca.roa]]\nasn = 1\nprefixes = [\n"10.1.0.0/16",\n"10.2.0.0/16", # here\n"10.1.0.0/17"\n]'),
    ("ca 'b', resources: AS64513 is not within the resources of its issuer 'isp'",
     '[[ca]]\nname = "b"\nissuer = "isp"\nresources = [64513] # here'),
    ("ca 'b', roa 1, prefixes: 10.2.0.0/16 is not within",
     '[[ca]]\nname = "b"\nissuer = "isp"\nresources = "inherit"\n'
     'roa = [{asn = 1, prefixes = "10.2.0.0/16"}] # here'),
    ("aspa 1, customer: AS7 is not within", "[[ca.aspa]]\ncustomer = 7 # here\nproviders = 1"),
    ("router 1, asns: AS7 is not within", '[[ca.router]]\nname = "r"\nasns = [64512, 7] # here'),
    ("roa 2: unknown key 'maxlength'; did you mean 'max-length'?",
     roa(1) + roa(2, more="maxlength = 24 # here")),
    ("'max-length' is given twice", roa(1, more="max-length = 24\nmax_length = 24 # here")),
    ("unknown key 'roas'; did you mean 'roa'?", "[[ca.roas]] # here\nasn = 1"),
    ("unknown key 'roa'; choose from rsync, rrdp", "[[roa]] # here\nasn = 1"),
    ("roa 1, asn: it is missing", '[[ca.roa]] # here\nprefixes = "10.1.0.0/16"'),
    ("roa 1, prefixes: it is missing", "[[ca.roa]] # here\nasn = 1"),
    ("prefixes: it is empty", "[[ca.roa]]\nasn = 1\nprefixes = [] # here"),
    ("begin it with the line [[ca.roa]]", 'roa = ["10.1.0.0/16"] # here'),
    ("asn: it must be a single", roa("true # here")),
    ("'4294967296' is not an AS number", roa("4294967296 # here")),
    ("asn: the number is too large", roa(f"0x{'f' * 17} # here")),
    ("did you mean 10.1.0.0/16?", '[[ca.roa]]\nasn = 1\nprefixes = "10.1.2.0/16" # here'),
    ("has no length", '[[ca.roa]]\nasn = 1\nprefixes = "10.1.0.0" # here'),
    ("as max-length", '[[ca.roa]]\nasn = 1\nprefixes = "10.1.0.0/16-24" # here'),
    ("IPv4-mapped", '[[ca.roa]]\nasn = 1\nprefixes = "::ffff:10.1.0.0/112" # here'),
    ("max-length: 8 does not suit 10.1.0.0/16", roa(1, more="max-length = 8 # here")),
    ("'-1' is not a prefix length", roa(1, more="max-length = -1 # here")),
    ("roa 2: it repeats roa 1", roa(1) + roa(1).replace("]]", "]] # here")),
    ("aspa 2: it repeats aspa 1", ASPA + ASPA.replace("a]]", "a]] # here")),
    ("it repeats the CA 'router-edge'", ROUTER.replace("r]]", "r]] # here")
     + '[[ca]]\nname = "router-edge"\nissuer = "isp"\nresources = "inherit"'),
    ("its own provider", "[[ca.aspa]]\ncustomer = 64512\nproviders = [64512] # here"),
    ("must stand alone", "[[ca.aspa]]\ncustomer = 64512\nproviders = [0, 1] # here"),
    ("AS0 is reserved", "[[ca.aspa]]\ncustomer = 0 # here\nproviders = [1]"),
    ("no contact details", '[[ca.contact]] # here\nname = "x"'),
    ("not an address", '[[ca.contact]]\nname = "x"\nemail = "noc" # here'),
    ("control character", '[[ca.contact]]\nname = "x\\u001b" # here\nphone = "1"'),
    ("cannot read the request", ROUTER + 'request = "absent.csr" # here'),
    ("'expird' is not allowed here", roa(1, more='defect = "expird" # here')),
    ("do not have the defect overclaim", roa(1, more='defect = "overclaim" # here')),
    ('defect = "max-length"', roa(1, more='defect = "overclaim"\nmax-length = 33 # here')),
    ("choose from A, B, C, D, E, F, G", 'warning = "H" # here'),
    ("needs a file to damage", 'warning = "D" # here'),
    ("no CA 'locl'; did you mean 'local'?", '[[ca]]\nname = "b"\nissuer = "locl" # here'),
    ("form a loop", '[[ca]]\nname = "b"\nissuer = "b" # here'),
    ("another CA has this name", '[[ca]]\nname = "ISP" # here'),
    ("ca 3, name: 'a/b' cannot name a file", '[[ca]]\nname = "a/b" # here'),
    ("a trust anchor cannot inherit", '[[ca]]\nname = "b"\nresources = "inherit" # here'),
    ("cannot be mixed", '[[ca]]\nname = "b"\nresources = ["inherit", 1] # here'),
    ("has no end", '[[ca]]\nname = "b"\nresources = "AS1-" # here'),
    ("'revoked' is not allowed", '[[ca]]\nname = "b"\nresources = 1\ndefect = "revoked" # here'),
]  # fmt: skip

REFUSED_AT_THE_TOP = [
    ("rrdp: 'http://localhost/' is not a usable URI", 'rrdp = "http://localhost/"'),
    ("names a file", 'rrdp = "https://localhost/notification.xml"'),
    ("not a usable URI", 'rsync = "rsync://localhost/"'),
    ("not a usable URI", 'rsync = "rsync://localhost/a/../b/"'),
    ("write it like 12h or 30d", "certificate-life = 365"),
    ("longer than certificate-life", 'manifest-life = "400d"'),
]


def check_refusal(planned, cli, cause, *parts):
    result = cli("lab", "build", planned.write(*parts), "--out", planned.out)
    lines = planned.file.read_text().split("\n")
    (line,) = [number for number, text in enumerate(lines, 1) if HERE in text]
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert result.err.startswith(f"rpvalidator: {planned.file} line {line}: ")
    assert cause in result.err
    assert not planned.out.exists()


@pytest.mark.parametrize(("cause", "text"), REFUSED)
def test_a_refusal_gives_the_place_and_the_cause(planned, cli, cause, text):
    check_refusal(planned, cli, cause, ANCHOR, ISP, text)


@pytest.mark.parametrize(("cause", "text"), REFUSED_AT_THE_TOP)
def test_a_bad_setting_is_refused(planned, cli, cause, text):
    check_refusal(planned, cli, cause, "# settings", text + HERE, ANCHOR)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it has no [[ca]]"),
        (b"[[ca]]\nname = local\n", "line 2"),
        (b"\n# caf\xe9\n", "line 2 is not utf-8"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
        (None, "cannot read the plan"),
    ],
    ids=["empty", "syntax", "code page", "nesting", "absent"],
)
def test_a_file_that_is_no_plan_is_refused(planned, cli, data, cause):
    if data is not None:
        planned.file.write_bytes(data)
    result = cli("lab", "build", planned.file, "--out", planned.out)
    assert (result.code, result.err.count("\n"), cause in result.err) == (2, 1, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_plan_is_read_however_it_was_saved(planned, encoding):
    plain = read_plan(planned.write(ANCHOR, ISP, roa(1)))
    planned.file.write_bytes(planned.file.read_text().replace("\n", "\r\n").encode(encoding))
    assert read_plan(planned.file) == plain


def test_spellings_that_people_use(planned):
    seen = planned.validate(
        ISP.replace('"AS64512"', '" as64512 - 64513 "'),
        roa("1.10", more='max_length = "24"'),
        ANCHOR,
    )
    assert (seen.vrps, seen.codes) == ({(65546, "10.1.0.0/16", 24)}, set())


def test_a_contact_stays_one_vcard_whatever_it_says(planned):
    contact = '[ca.contact]\nname = "Équipe, réseau"\naddress = """1 Main St; rear\nEND:VCARD"""'
    assert planned.validate(ANCHOR, contact).codes == set()
    (record,) = [data for name, data in planned.files().items() if name.endswith(".gbr")]
    assert decode_ghostbusters(record).properties == (
        ("FN", "Équipe\\, réseau"),
        ("ADR", ";;1 Main St\\, rear\\nEND:VCARD;;;;"),
    )


CHILD = '[[ca]]\nname = "child"\nissuer = "isp"\nresources = "10.1.0.0/24"\n'
SIGNED, CERTIFIED = [roa(1), ASPA, CONTACT], [ROUTER, CHILD]
DEFECTS = [
    *((text, "expired", "path.expired") for text in SIGNED + CERTIFIED),
    *((text, "not-yet-valid", "path.not-yet-valid") for text in (roa(1), CHILD)),
    *((text, "revoked", "path.revoked") for text in (roa(1), ROUTER, CHILD)),
    *((text, "bad-signature", "cms.signature") for text in SIGNED),
    *((text, "bad-signature", "path.signature") for text in CERTIFIED),
    (roa(1, "10.2.0.0/16"), "overclaim", "resources.overclaim"),
    (ASPA.replace("64512", "7"), "overclaim", "resources.overclaim"),
    (ROUTER.replace("64512", "7"), "overclaim", "resources.overclaim"),
    (CHILD.replace("10.1.", "10.2."), "overclaim", "resources.overclaim"),
    (roa(1, more="max-length = 33"), "max-length", "roa.max-length"),
    (ASPA.replace("64513", "64512"), "providers", "aspa.providers"),
]


@pytest.mark.parametrize(("text", "defect", "code"), DEFECTS)
def test_a_named_defect_spoils_only_its_object(planned, text, defect, code):
    planned.build(ANCHOR, ISP, roa(2), text, f'defect = "{defect}"')
    seen = planned.validate()
    assert (seen.codes, seen.asns, seen.keys, seen.aspas) == ({code}, {2}, [], [])


def test_a_trust_anchor_can_have_a_defect(planned):
    other = ANCHOR.replace("local", "other") + 'defect = "expired"'
    seen = planned.validate(ANCHOR, roa(1), other, roa(2))
    assert (seen.codes, seen.asns) == ({"path.expired", "ta.unusable"}, {1})


def test_a_revoked_object_is_mended_by_taking_the_defect_out(planned):
    assert planned.validate(ANCHOR, roa(1, more='defect = "revoked"')).asns == set()
    seen = planned.validate(ANCHOR, roa(1))
    assert (seen.codes, seen.asns) == (set(), {1})


@pytest.mark.parametrize("letter", "ABCDEFG")
def test_each_warning_can_be_asked_for_and_mended(planned, letter):
    broken = ANCHOR, ISP, f'warning = "{letter}"', roa(1)
    assert planned.validate(*broken).letters == letter
    mended = planned.validate(ANCHOR, ISP, roa(1))
    assert (mended.codes, mended.asns) == (set(), {1})

    assert planned.build(*broken).too_late_for_b == ["isp"] * (letter == "B")
    assert planned.sync().letters == letter.replace("B", "A")
