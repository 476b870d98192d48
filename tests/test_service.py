"""The pump station of docs/service.md, as it stands on that page."""

import asyncio
import contextlib
import json
import re
import sys
import urllib.request
from pathlib import Path
from subprocess import PIPE, STDOUT

import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import eventually, free_port, needs_pty, virtual_time

PAGE = (Path(__file__).parent.parent / "docs" / "service.md").read_text(encoding="utf-8")
FILE, PROGRAM = (
    re.search(rf"```{kind}\n(.*?)```", PAGE, re.DOTALL)[1] for kind in ("toml", "python")
)


@pytest.fixture
def plant(tmp_path):
    (tmp_path / "station.toml").write_text(FILE)
    plant = sim.Plant(tmp_path / "station.toml")
    plant.set_input("stop_ok", True)
    plant.set_input("wet", True)
    return plant


@pytest.fixture
def service(plant, tmp_path, monkeypatch):
    """Runs the application in this process, and gives a function that sends it a request."""
    open_panel = ex.open_panel
    monkeypatch.setattr(ex, "open_panel", lambda path: open_panel(path, ports=plant.ports))
    monkeypatch.chdir(tmp_path)

    @contextlib.asynccontextmanager
    async def service():
        async def request(method, path):
            sent = asyncio.Queue()
            scope = {"type": "http", "method": method, "path": path, "headers": [], "state": state}
            await program["app"](scope, None, sent.put)
            return sent.get_nowait()["status"], json.loads(sent.get_nowait()["body"])

        exec(PROGRAM, program := {})
        async with program["lifespan"](program["app"]) as state:
            await asyncio.sleep(2)
            yield request

    return service


async def bounce(plant, name, ending):
    for value in (ending, not ending, ending, not ending, ending):
        plant.set_input(name, value)
        await asyncio.sleep(0.12)


def test_the_program_is_at_most_40_lines():
    assert len(PROGRAM.splitlines()) <= 40


@virtual_time
async def test_the_pumps_take_turns_and_a_bounce_moves_nothing(plant, service):
    async with service() as request:
        for pump in ("pump_1", "pump_2", "pump_1"):
            await bounce(plant, "full", True)
            await plant.expect(pump, True, within=0.6)
            await bounce(plant, "full", False)
            await bounce(plant, "wet", True)
            plant.pulse("flow", 10)
            await plant.expect_steady(pump, True, seconds=5)
            await bounce(plant, "wet", False)
            await plant.expect(pump, False, within=0.6)
            plant.set_input("wet", True)
            await asyncio.sleep(2)
        _, status = await request("GET", "/")
    assert status["points"]["flow"]["value"] == 15
    assert len(plant.modules["station"].history) == 6


@virtual_time
async def test_the_stop_ends_a_pump_and_a_reversal_in_its_dead_time(plant, service):
    plant.set_input("full", True)
    async with service() as request:
        assert (await request("POST", "/open"))[0] == 200
        assert plant.outputs["open"]
        assert plant.outputs["pump_1"] or plant.outputs["pump_2"]
        reversal = asyncio.create_task(request("POST", "/close"))
        await plant.expect("open", False, within=0.1)
        plant.set_input("stop_ok", False)
        await plant.expect_steady("close", False, seconds=3)
        assert not any(plant.outputs.values())
        status, answer = await reversal
        assert (status, "stop_ok" in answer["error"]) == (409, True)
        plant.set_input("stop_ok", True)
        await plant.expect_steady("close", False, seconds=3)
        assert plant.outputs["pump_1"] != plant.outputs["pump_2"]


@virtual_time
async def test_opposite_requests_at_once_leave_one_relay_on_for_30_s(plant, service):
    async with service() as request:
        answers = await asyncio.gather(request("POST", "/open"), request("POST", "/close"))
        assert [status for status, _ in answers] == [409, 200]
        assert await plant.expect("close", False, within=31) > 29
    assert not any(c.outputs[2] and c.outputs[3] for c in plant.modules["station"].history)


@virtual_time
async def test_after_a_lost_line_the_pumps_stay_off_until_a_reset(plant, service):
    plant.set_input("full", True)
    async with service() as request:
        assert any(plant.outputs.values())
        plant.ports["main"].unplug()
        await asyncio.sleep(2)
        assert not any(plant.outputs.values())
        plant.ports["main"].plug_in()
        await asyncio.sleep(10)
        _, status = await request("GET", "/")
        assert status["modules"]["station"]["tripped"]
        assert status["points"]["pump_1"]["value"] is status["points"]["pump_2"]["value"] is False
        assert (await request("POST", "/reset"))[0] == 200
        await asyncio.sleep(2)
        assert plant.outputs["pump_1"] != plant.outputs["pump_2"]


@needs_pty
async def test_it_starts_with_no_adapter_and_ends_cleanly_on_sigterm(plant, tmp_path):
    adapter, port, module = tmp_path / "tty", free_port(), plant.modules["station"]
    (tmp_path / "station.toml").write_text(FILE.replace("/dev/ttyUSB0", str(adapter)))
    (tmp_path / "service.py").write_text(PROGRAM)

    def value_of(name):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/") as response:
            return json.load(response)["points"][name]["value"]

    command = [sys.executable, "-m", "uvicorn", "service:app", "--port", str(port)]
    process = await asyncio.create_subprocess_exec(
        *command, cwd=tmp_path, stdout=PIPE, stderr=STDOUT
    )
    try:
        async for message in process.stdout:
            if b"Uvicorn running" in message:
                break
        assert await asyncio.to_thread(value_of, "full") is None
        plant.set_input("full", True)
        async with sim.serve_pty(plant.ports["main"], adapter):
            await eventually(lambda: module.outputs and module.watchdog.enabled)
            assert await asyncio.to_thread(value_of, "full") is True
            process.terminate()
            output = (await process.communicate())[0].decode()
    finally:
        if process.returncode is None:
            process.kill()
            await process.communicate()
    assert "shutdown complete" in output
    assert "Traceback" not in output
    assert module.outputs == 0
    assert module.watchdog == ex.WatchdogStatus(enabled=False, timeout=2, tripped=False)
