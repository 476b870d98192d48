"""A port that is absent at first, drops idle connections, or goes deaf."""

import asyncio
import itertools

import anyio
import pytest
from anyio.abc import SocketAttribute

import ex9000_async as ex
from ex9000_async import sim
from tests.bus.test_owed import stick
from tests.helpers import collecting, kinds, now, poll, rig, running, virtual_time

pytestmark = virtual_time


class Server:
    """A device server in front of a simulated line, on virtual time."""

    def __init__(self, protocol, count=1, idle=None):
        self.line, self.idle = sim.Line(baudrate=9600), idle
        for address in range(1, count + 1):
            self.line.add(address, "EX9060", protocol=protocol)
        self.attempts, self.refusing, self.connection = [], None, None

    async def connect(self):
        self.attempts.append(now())
        if self.refusing == "at once":
            raise ConnectionRefusedError
        self.connection = Connection(self, await self.line.connect(9600))
        return self.connection


class Connection:
    def __init__(self, server, stream):
        self.server, self.stream, self.refused = server, stream, server.refusing
        self.deaf = self.forgotten = False

    def extra(self, name):
        return {SocketAttribute.remote_address: ("127.0.0.1", 4001)}[name]

    async def send(self, data):
        if self.forgotten:
            raise ConnectionResetError
        if not self.deaf:
            await self.stream.send(data)

    async def receive(self):
        with anyio.move_on_after(0 if self.refused else self.server.idle):
            return await self.stream.receive()
        raise anyio.EndOfStream

    async def aclose(self):
        await self.stream.aclose()


async def test_a_bus_opens_without_its_port_and_takes_it_up(protocol):
    line = sim.Line(baudrate=9600)
    module = line.add(1, "EX9060", protocol=protocol)
    line.unplug()
    async with (
        ex.open_bus(line, protocol=protocol, require_port=False) as bus,
        collecting(bus.events()) as events,
    ):
        device = bus.device(1, "EX9060")
        assert (now(), bus.connected, device.online) == (0, False, False)
        with pytest.raises(ex.PortError, match=r"unplugged.*not applied"):
            await device.set_output(0, True)
        asyncio.get_running_loop().call_later(30, line.plug_in)
        await bus.wait_connected()
        assert 30 < now() < 31.1
        assert (bus.connected, device.online, await device.read_outputs()) == (True, True, 0)
        assert kinds(events) == ["port_restored"]
        module.disconnect()
        with pytest.raises(ex.NoReplyError):
            await device.read_outputs()
        assert (bus.connected, device.online) == (True, False)
    assert not bus.connected


async def test_a_port_that_hangs_holds_up_neither_the_opening_nor_calls_nor_a_wait():
    async with ex.open_bus(asyncio.Event().wait, require_port=False) as bus:
        waiting = asyncio.create_task(bus.wait_connected())
        with pytest.raises(ex.PortError):
            await bus.device(1, "EX9060").read_inputs()
        assert now() < 2.1
    with pytest.raises(ex.BusClosedError):
        await waiting


@pytest.mark.parametrize("port", ["", "socket://host", "rfc2217://host:1", "tty\0", 5])
async def test_a_malformed_port_is_still_refused(port):
    with pytest.raises((ValueError, TypeError)):
        await ex.open_bus(port, require_port=False).__aenter__()


@pytest.mark.parametrize("idle", [0.3, 0.4, 5])
async def test_idle_drops_fail_no_call(protocol, idle):
    server = Server(protocol, idle=idle)
    async with ex.open_bus(server.connect, protocol=protocol) as bus:
        device, events = bus.device(1, "EX9060"), bus.events()
        for turn in range(120):
            await device.set_outputs(turn % 16)
            assert server.line[1].outputs == turn % 16
            await asyncio.sleep(idle * (0.9 + turn / 50))
    assert [event async for event in events] == []


async def test_a_connection_that_was_dropped_unseen_costs_a_retry(protocol):
    server = Server(protocol)
    async with ex.open_bus(server.connect, protocol=protocol, echo=False) as bus:
        device = bus.device(1, "EX9060")
        await asyncio.sleep(60)
        server.connection.forgotten = True
        await device.set_outputs(3)
        await asyncio.sleep(60)
        server.connection.forgotten = True
        with pytest.raises(ex.PortError, match="may have been applied"):
            await device.clear_counter(0)
        assert (await device.read_outputs(), bus.stats.port_losses) == (3, 0)


@pytest.mark.parametrize("how", ["at once", "after accepting"])
async def test_a_server_that_refuses_gets_back_off_and_a_slow_poll_finds_its_return(how):
    server = Server("modbus", idle=1)
    async with ex.open_bus(server.connect) as bus:
        device, server.refusing = bus.device(1, "EX9060"), how
        await asyncio.sleep(1)
        async with running(poll(device.read_inputs)):
            await asyncio.sleep(20)
        assert (len(server.attempts) < 30, bus.connected) == (True, False)
        await asyncio.sleep(0.6)
        server.refusing = None
        assert await device.read_inputs() == 0


async def test_closing_reopens_the_port_for_an_off_that_is_owed(protocol):
    async with rig(protocol) as r:
        mend = await stick(r, "port")
        mend()
    assert r.module.outputs == 0


@pytest.mark.parametrize("count", [1, 3, 32])
async def test_a_deaf_port_is_reopened_within_20_seconds(protocol, count):
    server = Server(protocol, count)
    async with ex.open_bus(server.connect, protocol=protocol) as bus:
        devices, answers, events = (
            [bus.device(n + 1, "EX9060") for n in range(count)],
            [],
            bus.events(),
        )
        await asyncio.gather(*(device.read_inputs() for device in devices))
        server.connection.deaf, began = True, now()

        async def read(device):
            while True:
                [answer] = await asyncio.gather(device.read_inputs(), return_exceptions=True)
                answers.append(type(answer))
                await asyncio.sleep(0.5)

        async with running(*map(read, devices[:20])):
            await asyncio.sleep(40)
        assert len(server.attempts) == 2
        assert server.attempts[1] - began < 20
        assert (answers[-1], ex.PortError in answers) == (ex.Bits, False)
    assert {event.kind async for event in events} <= {"offline", "online"}


async def test_reopening_backs_off_and_survives_a_server_that_is_slow_to_let_go():
    server = Server("modbus")
    connect = server.connect

    async def reluctantly():
        just_tried = server.attempts and now() - server.attempts[-1] < 1
        server.refusing = None if just_tried or not server.attempts else "after accepting"
        return await connect()

    async with ex.open_bus(reluctantly) as bus, collecting(bus.events()) as events:
        await bus.device(1, "EX9060").read_inputs()
        server.line[1].disconnect()
        async with running(poll(bus.device(1, "EX9060").clear_latches)):
            await asyncio.sleep(200)
        pauses = [round(b - a) for a, b in itertools.pairwise(server.attempts[1::2])]
        assert (pauses, kinds(events)) == ([16, 32, 64, 64], ["offline"])


@pytest.mark.parametrize("ever_answered", [False, True])
async def test_the_port_is_left_alone_while_any_module_answers_or_none_ever_did(ever_answered):
    server = Server("modbus", 2)
    async with ex.open_bus(server.connect) as bus:
        devices = [bus.device(address, "EX9060") for address in (1, 2)]
        for device in devices * ever_answered:
            await device.read_inputs()
        server.line[1].disconnect()
        with pytest.raises(ex.NoReplyError):
            await devices[0].read_inputs()
        await asyncio.sleep(120)
        assert len(server.attempts) == 1


async def test_a_server_that_lets_go_before_anything_can_be_sent_is_a_lost_port(protocol):
    server = Server(protocol, idle=0.3)

    async def slowly():
        await asyncio.sleep(0.2)
        return await server.connect()

    async with ex.open_bus(slowly, protocol=protocol) as bus:
        async with asyncio.timeout(2):
            with pytest.raises(ex.PortError, match="not applied"):
                await bus.device(1, "EX9060").set_output(0, True)
        await asyncio.sleep(60)
        assert len(server.attempts) < 60
