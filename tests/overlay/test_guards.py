"""A peer sends bursts on request, so each way to misuse that has a guard here."""

import gc
import math
import os
import socket
import ssl

import numpy as np
import pytest
import trio

from overlay._hosting import agent, listeners
from overlay._hosting.limits import WINDOW_S, Ledger, Limits, address_key
from overlay._hosting.schedule import pack_times
from overlay._network import open_network
from overlay._node import open_node
from overlay._wire import handshake
from overlay._wire.connection import Connection, ConnectionLost, Refused
from overlay._wire.tls_stream import TlsStream
from probing._errors import HostError
from probing._udp.header import PING_BYTES, PONG, PROBE, parse_header
from tests.overlay.loopback import (
    GUEST,
    MEMBER,
    SECRET,
    connect,
    ping,
    proven_client,
    received,
    send_fields,
    server,
    take_turn,
    train,
    udp_socket,
)

everybody = pytest.mark.parametrize("identity", [GUEST, MEMBER], ids=["guest", "member"])


async def refusal(connection, op, **fields):
    with pytest.raises(Refused) as caught:
        await connection.call(op, **fields)
    return caught.value


async def open_tls(node):
    sock = (await trio.open_tcp_stream(*node.address)).socket
    stream = TlsStream(sock, GUEST.client_context, server_side=False)
    await stream.shake_hands(trio.Lock())
    return Connection(stream)


async def is_closed(stream):
    with trio.move_on_after(2):
        try:
            while await stream.receive_some():
                pass
        except (OSError, trio.BrokenResourceError):
            pass
        return True
    return False


@everybody
async def test_a_proven_address_gets_its_train(identity):
    async with server() as node, proven_client(node, identity) as (connection, token, sock):
        await connection.call("send", **send_fields(token))
        assert [parse_header(data).sequence for data in await received(sock)] == list(range(10))


@everybody
async def test_no_train_before_the_cookie_is_echoed(identity):
    async with server() as node:
        with await connect(node, identity) as connection, await udp_socket() as sock:
            token = (await connection.call("accept")).blob("token")
            await ping(sock, node, token)
            await take_turn(connection)
            assert (await refusal(connection, "send", **send_fields(token))).code == "unproven"
            assert await received(sock) == []


async def test_a_cookie_is_good_only_for_the_address_that_it_was_sent_to():
    async with server() as node, proven_client(node) as (connection, token, sock):
        cookie = parse_header(await ping(sock, node, token)).cookie
        with await udp_socket() as other:
            await ping(other, node, token, cookie)
            await connection.call("send", **send_fields(token))
            assert await received(other) == []


async def test_a_token_is_good_only_on_its_own_connection():
    async with server() as node, proven_client(node) as (_, token, sock):
        with await connect(node, MEMBER) as other:
            await take_turn(other)
            assert (await refusal(other, "send", **send_fields(token))).code == "unproven"
        assert await received(sock) == []


@pytest.mark.parametrize("answer", ["silence", "echo", "wrong nonce"])
async def test_a_member_cannot_aim_a_peer_at_a_bystander(answer, monkeypatch):
    monkeypatch.setattr("probing._udp.channel._RETRIES_S", (0.05, 0.05))
    heard = []

    async def bystander(sock):
        while True:
            data, source = await sock.recvfrom(2048)
            heard.append(data)
            if answer == "echo":
                await sock.sendto(data, source)
            elif answer == "wrong nonce":
                await sock.sendto(parse_header(data)._replace(kind=PONG, nonce=bytes(8)).encode(), source)

    async with server() as node:
        with await connect(node, MEMBER) as connection, await udp_socket() as sock:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(bystander, sock)
                token, port = os.urandom(8), sock.getsockname()[1]
                assert (
                    await refusal(connection, "dial", token=token, host="127.0.0.1", port=port)
                ).code == "udp"
                await take_turn(connection)
                assert (await refusal(connection, "send", **send_fields(token))).code == "unproven"
                nursery.cancel_scope.cancel()
    assert [len(data) for data in heard] == [PING_BYTES] * 2


async def test_guests_only_measure_themselves():
    async with server() as node:
        node.handlers["anything"] = lambda *_: pytest.fail("a guest reached a handler")
        with await connect(node) as connection, await udp_socket() as sock:
            fields = {"token": bytes(8), "host": "127.0.0.1", "port": sock.getsockname()[1]}
            assert (await refusal(connection, "dial", **fields)).code == "guests"
            assert (await refusal(connection, "anything")).code == "guests"
            assert await received(sock) == []


async def test_replies_to_unproven_addresses_are_no_larger_than_the_request():
    async with server() as node:
        with await connect(node) as connection, await udp_socket() as sock:
            token = (await connection.call("accept")).blob("token")
            assert len(await ping(sock, node, token)) == PING_BYTES
            assert len(await ping(sock, node, token, size=1400)) == PING_BYTES
            for data in (
                b"",
                b"\1\2" + token + bytes(6),
                b"\1\2" + bytes(30),
                bytes([1, PROBE]) + token + bytes(30),
            ):
                await sock.sendto(data, node.address)
            assert await received(sock) == []


@pytest.mark.parametrize(
    ("limits", "cause"),
    [(Limits(size_bytes_per_address=20_000), "for this address"), (Limits(size_bytes=20_000), "budget;")],
)
async def test_byte_budgets_outlast_the_connection(limits, cause):
    async with server(limits) as node:
        async with proven_client(node) as (connection, token, _):
            await connection.call("send", **send_fields(token))
        async with proven_client(node) as (connection, token, sock):
            assert cause in str(await refusal(connection, "send", **send_fields(token)))
            assert await received(sock) == []


async def test_rate_budget():
    async with server(Limits(rate_bps=1e6)) as node, proven_client(node) as (connection, token, _):
        assert "that fast" in str(await refusal(connection, "send", **send_fields(token, 6000, duration_s=1)))


async def test_time_budget():
    async with server(Limits(turn_s_per_address=0.01)) as node, proven_client(node) as (connection, _, _):
        await trio.sleep(0.05)
        with pytest.raises(Refused, match="probing time"):
            await take_turn(connection)


def test_budgets_refill_and_are_per_address():
    ledger = Ledger(Limits(size_bytes_per_address=1000))
    ledger.charge_round("a", 1000, 1, now_s=0)
    ledger.charge_round("b", 1000, 1, now_s=0)
    with pytest.raises(Refused):
        ledger.charge_round("a", 600, 1, now_s=WINDOW_S / 2)
    ledger.charge_round("a", 400, 1, now_s=WINDOW_S / 2)
    assert address_key("2001:db8::1") == address_key("2001:db8::ffff:2") != address_key("2001:db8:0:1::1")


@pytest.mark.parametrize("limits", [Limits(connections=2), Limits(connections_per_address=2)])
async def test_connection_budgets_leave_room_for_members(limits):
    async with server(limits) as node:
        with await connect(node), await connect(node):
            with pytest.raises(Refused, match="too many connections"):
                await connect(node)
            with await connect(node, MEMBER) as member:
                await member.call("ping")
        await trio.sleep(0.1)
        (await connect(node)).close()


async def test_paths_per_connection_are_limited():
    async with server() as node:
        with await connect(node) as connection:
            for _ in range(2):
                await connection.call("accept")
            assert (await refusal(connection, "accept")).code == "budget"


async def test_no_train_without_the_turn():
    async with server() as node, proven_client(node) as (connection, token, _):
        await connection.call("yield")
        assert (await refusal(connection, "send", **send_fields(token))).code == "turn"


@pytest.mark.parametrize(
    "change",
    [
        {"count": 20_001},
        {"size": 9000},
        {"size": 20},
        {"duration_s": 60},
        {"duration_s": -1},
        {"duration_s": math.nan},
    ],
)
async def test_absurd_schedules_are_refused(change):
    async with server() as node, proven_client(node) as (connection, token, _):
        assert (await refusal(connection, "send", **send_fields(token, **change))).code == "protocol"


async def test_a_client_that_leaves_ends_its_train_and_its_turn():
    async with server() as node, proven_client(node) as (connection, token, sock):
        await connection.send({"op": "send", **send_fields(token, 700, 100, duration_s=7)})
        await sock.recv(2048)
        connection.close()
        await received(sock, 0.5)
        assert await received(sock, 0.2) == []
        with await connect(node) as other:
            assert (await other.call("turn", ticket=bytes(16), hold_s=1)).flag("granted")


async def test_a_client_that_has_left_is_freed_without_the_garbage_collector():
    def kept():
        return sum(isinstance(thing, (agent.Agent, ssl.SSLObject)) for thing in gc.get_objects())

    async with server() as node:
        gc.collect()
        gc.disable()
        try:
            before = kept()
            for _ in range(10):
                with await connect(node) as connection:
                    await connection.call("accept")
            await trio.sleep(0.2)
            assert kept() - before < 5
        finally:
            gc.enable()


@pytest.mark.parametrize("ending", ["runs out", "is given back"])
async def test_the_turn_does_not_pass_on_while_a_train_is_leaving(ending):
    async with server() as node, proven_client(node) as (connection, token, sock):
        with await connect(node) as twin, await connect(node, MEMBER) as member:
            await take_turn(twin, hold_s=0 if ending == "runs out" else 4)
            await connection.send({"op": "send", **send_fields(token, 50, 100, duration_s=7)})
            await sock.recv(2048)
            if ending == "is given back":
                await twin.call("yield")
            assert not (await member.call("turn", ticket=bytes(16), hold_s=1)).flag("granted")
            connection.close()
            assert (await member.call("turn", ticket=bytes(16), hold_s=1, wait_s=2)).flag("granted")


async def test_trains_cannot_be_queued_up_beyond_the_turn():
    async with (
        server() as node,
        proven_client(node) as (first, first_token, sock),
        proven_client(node) as (second, second_token, _),
    ):
        with await connect(node, MEMBER) as member:
            await take_turn(first, hold_s=1)
            await first.send({"op": "send", **send_fields(first_token, duration_s=0.6)})
            await sock.recv(2048)
            await member.send({"op": "turn", "ticket": bytes(16), "hold_s": 1, "wait_s": 2})
            assert (await refusal(second, "send", **send_fields(second_token, duration_s=0.6))).code == "turn"


async def test_a_train_that_outlasts_its_lease_counts_against_the_time_budget():
    async with server(Limits(turn_s_per_address=0.2)) as node, proven_client(node) as (connection, token, _):
        await take_turn(connection, hold_s=0)
        await connection.call("send", **send_fields(token, duration_s=0.3))
        with pytest.raises(Refused, match="probing time"):
            await take_turn(connection)


async def test_timestamps_are_limited_and_count_against_the_byte_budget():
    async with server(Limits(size_bytes_per_address=200_000)) as node:
        with await connect(node) as connection:
            one, two = [(await connection.call("accept")).blob("token") for _ in range(2)]

            def asking(*flows):
                flows = [{"token": token, "count": count, "due": 0} for token, count in flows]
                return {"round": 1, "quiet_s": 0, "flows": flows}

            for flows in ([(one, 1), (one, 1)], [(one, 20_000), (two, 1)]):
                assert (await refusal(connection, "collect", **asking(*flows))).code == "protocol"
            await connection.call("collect", **asking((one, 20_000)))
            assert (await refusal(connection, "collect", **asking((one, 20_000)))).code == "budget"


async def test_idle_strangers_cannot_lock_out_a_member(monkeypatch):
    monkeypatch.setattr(listeners, "_HANDSHAKES_PER_ADDRESS", 4)
    async with server() as node:
        idle = []
        for _ in range(5):
            idle.append(await trio.open_tcp_stream(*node.address))
            await trio.sleep(0.02)
        assert await is_closed(idle[0])
        (await connect(node, MEMBER)).close()
        for stream in idle:
            await stream.aclose()


async def test_a_silent_handshake_times_out(monkeypatch):
    monkeypatch.setattr(handshake, "HANDSHAKE_TIMEOUT_S", 0.1)
    async with server() as node, await trio.open_tcp_stream(*node.address) as stream:
        assert await is_closed(stream)


async def test_a_frame_that_trickles_in_times_out():
    async with server(Limits(idle_s=0.2)) as node:
        with await connect(node) as connection, pytest.raises(ConnectionError):
            for byte in (1000).to_bytes(4, "big") + bytes(40):
                await connection._stream.send_all(bytes([byte]))
                await trio.sleep(0.05)


@pytest.mark.parametrize(("hello", "length"), [(False, 5000), (True, 500_000)])
async def test_a_large_frame_is_not_waited_for(hello, length):
    async with server() as node:
        with await (connect(node) if hello else open_tls(node)) as connection:
            await connection._stream.send_all(length.to_bytes(4, "big"))
            assert await is_closed(connection._stream)


async def test_an_unknown_version_is_refused_and_unknown_fields_are_ignored():
    async with server() as node:
        with await open_tls(node) as connection:
            assert "version 1, not 7" in str(
                await refusal(connection, "hello", version=7, id="another shape")
            )
        with await open_tls(node) as connection:
            assert (await connection.call("hello", version=1, id=bytes(16), colour=[1])).integer(
                "version"
            ) == 1
            assert "clock_s" in await connection.call("ping", novelty={"a": 1})


async def test_a_peers_words_are_made_safe():
    async def rude(connection, request):
        raise Refused("x", "\x1b[2Jfine\ntightlink: forged\x9b\u202e")

    async with server() as node:
        node.handlers["rude"] = rude
        with await connect(node, MEMBER) as connection:
            assert str(await refusal(connection, "rude")) == r"\x1b[2Jfine\ntightlink: forged\x9b\u202e"


async def test_a_failing_handler_ends_one_connection_only(caplog):
    async def broken(connection, request):
        raise KeyError("oops")

    async with server() as node:
        node.handlers["broken"] = broken
        with await connect(node, MEMBER) as connection, pytest.raises(ConnectionLost):
            await connection.call("broken")
        (await connect(node)).close()
    assert "oops" in caplog.text


@pytest.mark.parametrize(
    "lie", [[math.nan] * 20, [math.inf] * 20, [1e300] * 20, range(20), [1.0] * 19, [2.0, 1.0] * 10]
)
async def test_absurd_timestamps_spoil_only_their_own_path(lie, monkeypatch):
    honest_send = agent.Agent._send

    async def send(self, request):
        reply = await honest_send(self, request)
        return {**reply, "sent_s": pack_times(np.array(lie))} if self._endpoint is liar.endpoint else reply

    monkeypatch.setattr(agent.Agent, "_send", send)
    async with server() as liar, server() as honest, open_node(SECRET) as me, open_network(me) as network:
        bad, good = str(liar.address), str(honest.address)
        with pytest.raises(HostError, match="timestamps") as caught:
            await network.probe([train(good, "self"), train(bad, "self")])
        assert caught.value.host == bad
        (result,) = await network.probe([train(good, "self")])
        assert np.isfinite(result.arrived_s).all()


async def test_a_path_rests_after_heavy_loss(monkeypatch):
    monkeypatch.setattr("probing._udp.channel._FIRST_PACKET_S", 0.0)
    async with server() as node, open_node(SECRET) as me, open_network(me) as network:
        name = str(node.address)
        await network.route(name, "self")
        me.endpoint.dialling_port(socket.AF_INET).recipients.clear()
        (first,) = await network.probe([train(name, "self", count=11, rate_bps=320e3)])
        (second,) = await network.probe([train(name, "self")])
        assert np.isnan(first.arrived_s).all()
        assert second.sent_s[0] - first.sent_s[-1] >= 0.3
