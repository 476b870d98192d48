"""What a device server says by itself: bytes that it kept, and telnet's negotiation."""

import asyncio
import contextlib
import time

import anyio
import pytest
from anyio.abc import SocketAttribute

import ex9000_async as ex
from ex9000_async import sim
from ex9000_async.link.clock import Alarm
from ex9000_async.link.link import Link
from ex9000_async.link.ports import resolve
from tests.helpers import Script, dcon, eventually, now, poll, rtu, running, virtual_time

KEPT = {"dcon": dcon(">"), "modbus": rtu("01 02 01 0F")}


def call_that_it_would_answer(bus, protocol):
    relays = bus.device(1, "EX9060", protocol=protocol)
    return relays.set_output(0, True) if protocol == "dcon" else relays.read_inputs()


class Server(Script):
    """Hands each new client `kept` after each of `delays`."""

    def __init__(self, kept, delays, answers=None, connecting=0):
        super().__init__(answers or {})
        self.kept, self.delays, self.connecting = kept, delays, connecting
        self.times = []

    @property
    def extra_attributes(self):
        return {SocketAttribute.remote_address: lambda: ("127.0.0.1", 4001)}

    async def open(self):
        await asyncio.sleep(self.connecting)
        for delay in self.delays:
            asyncio.get_running_loop().call_later(delay, self.incoming.put_nowait, self.kept)
        return self

    async def send(self, item):
        self.times.append(now())
        await super().send(item)

    def drop(self):
        self.incoming.put_nowait(b"")


@contextlib.asynccontextmanager
async def on_loopback(greeting):
    """A server with no module behind it."""

    async def client(stream):
        async with stream:
            await stream.send(greeting)
            async for _ in stream:
                pass

    async with await anyio.create_tcp_listener(local_host="127.0.0.1") as listener:
        port = listener.extra(SocketAttribute.local_port)
        async with running(listener.serve(client)):
            yield f"socket://127.0.0.1:{port}"


@virtual_time
@pytest.mark.parametrize(
    ("delays", "connecting"),
    [([0], 0), ([0.01], 0), ([0.14], 0), ([0.1, 0.2, 0.3, 0.4], 0), ([0.3], 0.2)],
)
async def test_what_a_server_kept_answers_no_call(protocol, delays, connecting):
    server = Server(KEPT[protocol], delays, connecting=connecting)
    async with ex.open_bus(server.open) as bus:
        with pytest.raises(ex.NoReplyError):
            await call_that_it_would_answer(bus, protocol)
        server.drop()
        await asyncio.sleep(0.001)
        with pytest.raises(ex.NoReplyError):
            await call_that_it_would_answer(bus, protocol)


@virtual_time
async def test_what_any_stream_holds_at_first_answers_no_call(protocol):
    port = Script({})
    for _ in range(50):
        port.incoming.put_nowait(KEPT[protocol])
    async with ex.open_bus(port.open) as bus:
        with pytest.raises(ex.NoReplyError):
            await call_that_it_would_answer(bus, protocol)


@virtual_time
@pytest.mark.parametrize(("delays", "wait"), [([], 0.15), ([n / 10 for n in range(50)], 1.0)])
async def test_a_first_call_waits_for_quiet_but_not_for_ever(delays, wait):
    server = Server(b"x", delays, {dcon("$01M"): dcon("!019060")})
    async with ex.open_bus(server.open) as bus:
        began = now()
        assert await bus.send_dcon("$01M") == "!019060"
    assert server.times[0] - began == pytest.approx(wait, abs=0.04)


@virtual_time
async def test_watchdogs_are_fed_while_a_call_waits_for_quiet(protocol):
    line = sim.Line(baudrate=9600)
    module = line.add(1, "EX9060", protocol=protocol)
    streams = []

    async def connect():
        if streams:
            for tenth in range(9):
                asyncio.get_running_loop().call_later(tenth / 10, line.send_noise, b"kept")
        streams.append(await line.connect(9600))
        return streams[-1]

    async with ex.open_bus(connect, protocol=protocol) as bus:
        relays, answers = bus.device(1, "EX9060"), []
        await relays.arm_watchdog(0.4)
        line.unplug()
        line.plug_in()
        async with running(poll(relays.read_inputs, answers)):
            await asyncio.sleep(2)
        assert (len(streams), module.trips) == (2, 0)
        assert answers


async def test_a_blocked_event_loop_does_not_let_kept_bytes_through(protocol):
    async with on_loopback(KEPT[protocol]) as url, ex.open_bus(url, retries=0) as bus:
        time.sleep(0.3)  # noqa: ASYNC251
        with pytest.raises(ex.NoReplyError):
            await call_that_it_would_answer(bus, protocol)


async def advice_after(port):
    link = Link(resolve(port, 9600), baudrate=9600, gap=0, echo=None, alarm=Alarm())
    channel = await link.open()
    async with running(channel.listen()):
        await eventually(link.trace.lines)
    await channel.aclose()
    return link.silence_advice(), link.garble_advice()


async def test_a_server_in_telnet_mode_is_named_as_the_cause():
    async with on_loopback(b"\xff\xfb\x03\xff\xfb\x01") as url:
        for advice in await advice_after(url):
            assert "telnet mode" in advice
            assert "wiring" not in advice


async def test_silence_behind_a_server_advises_transparent_mode():
    # A count of 0xFFFB in a kept reply is no negotiation.
    async with on_loopback(rtu("01 03 02 FFFB")) as url:
        silence, garble = await advice_after(url)
    assert "transparent" in silence
    assert "Modbus TCP gateway is not supported" in silence
    assert "telnet" not in silence + garble


@virtual_time
async def test_a_connection_that_ends_during_a_call_is_a_lost_port():
    server = Server(b"", [], lambda request: [b""])
    async with ex.open_bus(server.open, retries=0) as bus:
        with pytest.raises(ex.PortError) as caught:
            await bus.send_dcon("#010001")
    assert caught.value.lost
