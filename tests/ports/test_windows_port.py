"""The polled serial port of Windows, staged here."""

import asyncio
import contextlib
import importlib.util
import os

import pytest
import serial

import ex9000_async as ex
from ex9000_async.link import serial_port
from tests.helpers import eventually, needs_pty, rtu

READ, ANSWER = rtu("01 02 0000 0004"), rtu("01 02 01 05")


class ComPort:
    """pyserial's port on Windows. Once pulled, the calls in `failing` raise, or write nothing."""

    def __init__(self, failing):
        self.failing, self.pulled = failing, False
        self.held, self.written = b"", []

    def check(self, call):
        if self.pulled and call in self.failing:
            raise serial.SerialException(f"{call} failed")

    @property
    def in_waiting(self):
        self.check("in_waiting")
        return len(self.held) or int(self.pulled)

    @property
    def out_waiting(self):
        self.check("out_waiting")
        return 5000 if self.pulled and "full" in self.failing else 0

    def read(self, size):
        self.check("read")
        data, self.held = self.held, b""
        return data

    def write(self, data):
        self.check("write")
        if self.pulled and "aborted" in self.failing:
            return 0
        self.written.append(data)
        self.held = b"" if self.pulled else ANSWER
        return len(data)

    def close(self):
        pass


@pytest.fixture
def polled_ports(monkeypatch):
    """The branches that we and pyserial-asyncio take on Windows."""
    spec = importlib.util.find_spec("serial_asyncio")
    as_on_windows = importlib.util.module_from_spec(spec)
    with monkeypatch.context() as patch:
        patch.setattr(os, "name", "nt")
        spec.loader.exec_module(as_on_windows)
    monkeypatch.setattr(serial_port, "serial_asyncio", as_on_windows)
    monkeypatch.setattr(serial_port, "_POSIX", False)
    monkeypatch.delattr(serial_port._StandIn, "read")


@needs_pty
@pytest.mark.usefixtures("polled_ports")
@pytest.mark.parametrize(
    "failing", ["in_waiting", "out_waiting", "read", "write", "aborted", "aborted read", "full"]
)
async def test_a_pulled_adapter_is_a_lost_port_with_no_traceback(failing, monkeypatch, caplog):
    ports = []

    def open_port(*args, **kwargs):
        ports.append(ComPort(failing.split()))
        return ports[-1]

    monkeypatch.setattr(serial, "Serial", open_port)
    async with asyncio.timeout(20), ex.open_bus("COM3", timeout=2) as bus:
        relays = bus.device(1, "EX9060")
        assert await relays.read_inputs() == 5
        ports[0].pulled = True
        with contextlib.suppress(ex.PortError):
            await relays.read_inputs()
        await eventually(lambda: len(ports) == 2 and bus.stats.port_losses == 1)
    assert [record for record in caplog.records if record.name == "asyncio"] == []
    assert ports[0].written[0] == READ
