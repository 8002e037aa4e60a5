from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from rpvalidator.bgpsec import (
    AsPath,
    KeySet,
    Session,
    affected_routes,
    decode_update,
    encode_update,
    forward,
    originate,
    split_messages,
    verify,
)
from rpvalidator.bgpsec.path import Segment
from rpvalidator.model.resources import Prefix
from tests.support import updates as wire

ASNS = (1, 2, 3, 64496, 65536, 2**32 - 1)
KEYS = wire.key_set(*ASNS)
SAMPLES = wire.samples()[:4]


@st.composite
def prefixes(draw):
    width = draw(st.sampled_from([32, 128]))
    address = draw(st.integers(0, 2**width - 1))
    return str(Prefix(width, address, width).shortened(draw(st.integers(0, width))))


paths = st.lists(
    st.tuples(st.sampled_from(ASNS), st.integers(1, 255), st.integers(0, 127)),
    min_size=1,
    max_size=5,
    unique_by=lambda hop: hop[0],
)
quick = settings(max_examples=60)


@quick
@given(prefixes(), paths)
def test_what_we_sign_is_valid_at_each_peer_and_no_other(prefix, hops):
    message, seen = None, []
    for (asn, pcount, _), (peer, *_) in pairwise([*hops, (9,)]):
        session, signer = Session(asn, peer), wire.signer(asn)
        if message:
            (message,) = forward(decode_update(message), session, signer, pcount=pcount)
        else:
            message = originate(prefix, "2001:db8::1", session, signer, pcount=pcount)
        seen = [str(asn)] * pcount + seen
        verdict = verify(message, Session(peer, asn), KEYS)
        assert (verdict.state, str(verdict.prefixes[0])) == ("valid", prefix)
        assert str(verdict.update.as_path).split() == seen
    assert verify(message, Session(10), KEYS).state == "not-valid"


@quick
@given(prefixes(), paths)
def test_another_encoders_message_is_valid_and_encodes_to_itself(prefix, hops):
    message = wire.signed(hops, 9, prefix)
    assert verify(message, Session(9), KEYS).state == "valid"
    assert encode_update(decode_update(message)) == message


@quick
@given(prefixes(), paths, st.data())
def test_no_hop_can_be_cut_out_of_a_path(prefix, hops, data):
    segments, signatures = wire.sign_hops([*hops, 7], 9, prefix)
    place = data.draw(st.integers(0, len(hops)))
    del segments[place], signatures[place]
    path = wire.bgpsec_path(segments, (1, signatures))
    message = wire.update(wire.reach(prefix), wire.ORIGIN, path)
    assert verify(message, Session(9), wire.key_set(*ASNS, 7)).state == "not-valid"


@quick
@given(paths, st.sets(st.sampled_from(ASNS)), st.sets(st.sampled_from(ASNS)))
def test_route_that_is_not_affected_keeps_its_verdict(hops, missing_before, missing_after):
    message = wire.signed(hops, 9)
    before, after = (
        KeySet(wire.router_key(asn) for asn in ASNS if asn not in missing)
        for missing in (missing_before, missing_after)
    )
    affected = affected_routes({"route": decode_update(message)}, before, after)
    assert bool(affected) == any(asn in missing_before ^ missing_after for asn, _, _ in hops)
    assert affected or verify(message, Session(9), before) == verify(message, Session(9), after)


@quick
@given(st.lists(st.tuples(st.integers(0, 255), st.sampled_from([0, 128]), st.sampled_from(ASNS))))
def test_rebuilt_path_is_what_section_4_4_gives_step_by_step(secure_path):
    expected = []
    for pcount, flags, asn in reversed(secure_path):
        kind = 3 if flags else 2
        for _ in range(pcount):
            if not expected or expected[0][0] != kind or len(expected[0][1]) == 255:
                expected.insert(0, (kind, []))
            expected[0][1].insert(0, asn)
    rebuilt = AsPath.rebuild([Segment(*each) for each in secure_path])
    assert [(kind, list(asns)) for kind, asns in rebuilt.segments] == expected
    assert AsPath.decode(rebuilt.encode()) == rebuilt


@quick
@given(st.lists(st.sampled_from([*SAMPLES, wire.KEEPALIVE]), max_size=5), st.integers(1, 400))
def test_stream_is_cut_alike_in_chunks_of_any_size(messages, size):
    pieces = [b"noise\xff", SAMPLES[0], *messages, b"\0" * 30, SAMPLES[1], SAMPLES[0][:50]]
    stream = b"".join(pieces)
    chunks = (stream[start : start + size] for start in range(0, len(stream), size))
    assert list(split_messages(chunks)) == pieces
