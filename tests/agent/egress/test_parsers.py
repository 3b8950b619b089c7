"""The parsers that are our own, under random and mangled input."""

import contextlib
import ipaddress
import random
import ssl
import struct

import dns.message
import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from sandgate.egress import policy, types
from sandgate_agent.egress import client_hello, limits, look_ups
from sandgate_agent.node.egress import packet_log

SEARCH = "team.svc.cluster.local", "svc.cluster.local", "cluster.local"


def rules(*names):
    return policy.Policy(types.HostRules(hosts=tuple(types.Host(name=each) for each in names)))


def real_hello(name):
    outgoing, context = ssl.MemoryBIO(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2", "http/1.1"])
    with contextlib.suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname=name).do_handshake()
    return outgoing.read()


def mangled(chance, data):
    changed = bytearray(data)
    for _ in range(chance.randrange(1, 4)):
        at = chance.randrange(len(changed))
        changed[at : at + chance.choice((1, 1, 1, 1, 0, 5))] = chance.choice(
            (chance.randbytes(1), b"\0", b"\1", b"\xc0", b"")
        )
    return bytes(changed)


@settings(derandomize=True, deadline=None)
@given(record=st.integers(1, 600), packet=st.integers(1, 600))
def test_a_hello_reads_the_same_however_it_is_cut(record, packet):
    message = real_hello("api.example.test")[5:]
    parts = [message[at : at + record] for at in range(0, len(message), record)]
    wire, reader = (
        b"".join(b"\x16\3\1" + struct.pack("!H", len(each)) + each for each in parts),
        client_hello.Reader(),
    )

    *early, last = (reader.feed(wire[at : at + packet]) for at in range(0, len(wire), packet))

    assert not any(early)
    assert last == client_hello.Hello(b"api.example.test", (b"h2", b"http/1.1"), hides_name=False)


def test_a_mangled_hello_is_refused_or_has_the_name_that_openssl_sees():
    chance, seed, seen, agreed = random.Random(20), real_hello("api.example.test"), [], 0
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.sni_callback = lambda _, name, __: seen.append(name)
    for _ in range(6000):
        data = mangled(chance, seed)
        try:
            hello = client_hello.Reader().feed(data)
        except client_hello.Malformed:
            continue
        if hello is None or not (hello.server_name or b"").isascii():
            continue
        seen.clear()
        (incoming := ssl.MemoryBIO()).write(data)
        with contextlib.suppress(ssl.SSLError):
            context.wrap_bio(incoming, ssl.MemoryBIO(), server_side=True).do_handshake()
        assert seen in ([], [hello.server_name and hello.server_name.decode()])
        agreed += bool(seen)
    assert agreed > 500


def test_an_endless_hello_is_refused():
    reader = client_hello.Reader()
    with pytest.raises(client_hello.Malformed, match="longer than 64 KiB"):
        reader.feed(b"\x16\3\1\0\4\1\xff\xff\xff" + b"\x16\3\1\0\1x" * 20_000)


def test_a_mangled_query_gets_an_answer_or_none_and_asks_nobody(monkeypatch):
    monkeypatch.setattr(limits, "LOOK_UPS", (1 << 30, 1))
    chance, reported = random.Random(20), []
    seed = dns.message.make_query("api.example.test.svc.cluster.local", "A", use_edns=True).to_wire()

    async def report(event):
        reported.append(event.host)

    async def fuzz():
        answerer = look_ups.Answerer("dev", None, report)
        return [
            await answerer.answer(mangled(chance, seed), rules("api.example.test"), SEARCH)
            for _ in range(5000)
        ]

    codes = {dns.message.from_wire(each).rcode() for each in trio.run(fuzz) if each}

    assert codes == {0, 1, 3}
    assert all(each.isascii() and each.isprintable() for each in reported)


@pytest.mark.parametrize(
    ("asked", "name"),
    [
        ("api.example.test.team.svc.cluster.local", None),
        ("api.example.test", "api.example.test"),
        ("evil.test.team.svc.cluster.local", "evil.test"),
        ("db.other.team.svc.cluster.local", None),
        ("db.other.svc.cluster.local", "db.other.svc.cluster.local"),
        ("cache.team.svc.cluster.local", "cache.team.svc.cluster.local"),
    ],
)
def test_a_search_list_leads_on_to_the_allowed_name_and_stops_at_a_refused_one(asked, name):
    assert look_ups.meant(asked, SEARCH, rules("api.example.test", "db.other.svc.cluster.local")) == name


def test_no_two_names_share_an_address_and_the_book_stays_small():
    book, names = look_ups.AddressBook(), [f"{each}.example.test" for each in range(3 * limits.NAMES)]

    given = {name: book.address_of(name, version=4) for name in names}

    assert [name for name, address in given.items() if book.name_at(address) == name] == names[
        -limits.NAMES :
    ]
    assert book.name_at(ipaddress.ip_address("192.0.2.1")) is None


def test_a_mangled_packet_log_never_raises():
    packet = bytes.fromhex("4500003c000000004006 0000 0a000001 c0000201 9c400016".replace(" ", ""))
    body = bytes(4) + struct.pack("=HH4s", 8, 10, b"dev") + struct.pack("=HH", 4 + len(packet), 9) + packet
    seed, chance = struct.pack("=IHHII", 16 + len(body), 0x400, 0, 0, 0) + body, random.Random(20)

    assert list(packet_log.parse(seed * 2)) == [("dev", "tcp", "192.0.2.1", 22)] * 2
    assert all(len(list(packet_log.parse(mangled(chance, seed)))) <= 1 for _ in range(5000))
