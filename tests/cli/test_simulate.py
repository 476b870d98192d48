"""`ex9000 simulate`, worked through its standard streams and judged from the line."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys

import pytest

import ex9000_async as ex
from ex9000_async.cli.controls import Addresses, Controls
from tests.cli.plant import TWO_LINES, panel_file
from tests.helpers import eventually, needs_pty, virtual_time


@pytest.fixture
def typed(line):
    """Type lines to a line with an EX9060 at 1, and get all that was printed so far."""
    line.add(1, "EX9060")
    printed = []
    controls = Controls(Addresses(line), printed.append, printed.append)

    def typed(*lines):
        for text in lines:
            controls.obey(text.encode("utf-8", "surrogateescape"))
        return printed

    return typed


@pytest.mark.parametrize(
    "text", ["set 1 3 on", "1 3=on", "1 3 on", "\ufeffSET 0x01 3 = ON # button\r"]
)
def test_an_input_is_set_as_people_type_it(typed, line, text):
    assert typed(text, "", "# nothing") == ["1 (0x01) input 3 on"]
    assert line[1].inputs == 0b1000


@virtual_time
async def test_a_pulse_lasts_and_counts_and_a_later_line_ends_it(typed, line):
    typed("pulse 1 0", "pulse 1 1 2s", "pulse 1 2", "pulse 1 2", "pulse 1 3", "set 1 3 on")
    await asyncio.sleep(0.4)
    assert line[1].inputs == 0b1111
    await asyncio.sleep(0.2)
    assert line[1].inputs == 0b1010
    await asyncio.sleep(2)
    typed("count 1 0 100")
    assert (line[1].inputs, line[1].counters) == (0b1000, (101, 1, 2, 0))


@virtual_time
async def test_a_module_is_disconnected_reconnected_and_power_cycled(typed, line):
    async with ex.open_bus(line) as bus:
        relays = bus.device(1, "EX9060").with_options(retries=0)
        typed("disconnect 1")
        with pytest.raises(ex.NoReplyError):
            await relays.set_output(0, True)
        typed("reconnect 1")
        await relays.set_output(1, True)
    assert line[1].outputs == 0b0010
    assert typed("power-cycle 1 init")[-1] == "module 1 is power-cycled"
    assert (line[1].outputs, line[1].address) == (0, 0)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("press_it 1 0", "'press_it' is no command. Type help"),
        ("set", "set INPUT on|off"),
        ("set 1", "an address and a channel"),
        ("set 1 0", "set INPUT on|off"),
        ("set 1 4 on", "no input 4"),
        ("set 2 0 on", "address 2"),
        ("set 1 0 maybe", "on or off"),
        ("pulse 1 0 0", "above 0"),
        ("count 1 0 -1", "count INPUT NUMBER"),
        ("power-cycle 1 now", "[init]"),
        ("\udcff\udcfe", "no command"),
        pytest.param("set 1 0 on" + " " * 1000, "at most 1000", id="long"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(typed, line, text, says):
    [error] = typed(text)
    assert error.startswith("error: ")
    assert says in error
    assert (line[1].inputs, line[1].counters) == (0, (0, 0, 0, 0))


@contextlib.asynccontextmanager
async def relays_at(path):
    await eventually(path.exists)
    async with ex.open_bus(str(path), timeout=2) as bus:
        yield bus.device(1, "EX9060")


@needs_pty
async def test_a_button_is_pressed_and_every_output_change_is_printed(ex9000, tmp_path):
    server = await ex9000.start(f"simulate 1=EX9060 --pty {tmp_path}/tty")
    async with relays_at(tmp_path / "tty") as relays:
        server.stdin.write(b"nonsense\nset 1 2 on\n")
        await server.stdout.readuntil(b"input 2 on\n")
        assert await relays.read_inputs() == 0b0100
        await relays.pulse(1, 0.001)
    result = await ex9000.finish(server, interrupt=True)
    assert result.out == "1 (0x01) outputs 0x02 (on: 1)\n1 (0x01) outputs 0x00 (all off)\n"
    result.assert_fails(0, "nonsense")


@needs_pty
async def test_output_that_nobody_reads_stalls_nothing(ex9000, tmp_path):
    (tmp_path / "lines").write_text("help\n" * 1000 + "set 1 0 on")
    reader, writer = os.pipe()
    with open(reader, "rb"), open(writer, "wb"), (tmp_path / "lines").open() as lines:  # noqa: ASYNC230
        words = f"simulate 1=EX9060 --pty {tmp_path}/tty"
        server = await ex9000.start(words, stdin=lines, stdout=writer)
        async with relays_at(tmp_path / "tty") as relays, asyncio.timeout(30):
            while not await relays.read_inputs():
                pass
        server.terminate()
        assert (await server.communicate(), server.returncode) == ((None, b""), 0)


# `set -m` gives the job a process group of its own, as an interactive shell does.
@needs_pty
@pytest.mark.parametrize("how", ["<&- >&- 2>&-", "</dev/null >/dev/null", "</dev/tty >/dev/tty"])
async def test_the_modules_go_on_in_the_background_whatever_their_streams(tmp_path, how):
    import fcntl
    import termios

    command = f"'{sys.executable}' -m ex9000_async simulate 1=EX9060 --pty tty {how}"
    master, terminal = os.openpty()
    with open(master, "rb"), open(terminal, "wb"):  # noqa: ASYNC230
        shell = await asyncio.create_subprocess_exec(
            *("sh", "-c", f"stty tostop; set -m; {command} & echo $!; wait $!"),
            cwd=tmp_path,
            stdin=terminal,
            stdout=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY),
        )
        job = int(await shell.stdout.readline())
        try:
            async with relays_at(tmp_path / "tty") as relays:
                await asyncio.sleep(0.3)
                await relays.set_output(0, True)
                assert await relays.read_outputs() == 1
        finally:
            os.kill(job, signal.SIGTERM)
            os.kill(job, signal.SIGCONT)
            await shell.communicate()
    assert shell.returncode == 0


@needs_pty
async def test_a_plant_is_served_at_its_files_port_and_worked_by_name(ex9000, tmp_path):
    path = panel_file(tmp_path, port=tmp_path / "tty")
    server = await ex9000.start(f"simulate --panel {path}")
    assert (await server.stdout.readline()).endswith(f"main on {tmp_path}/tty\n".encode())
    async with ex.open_panel(path) as panel, asyncio.timeout(60):
        await panel.ready()
        server.stdin.write(b"count flow 4\ntank_low off\nset tank_lo on\nstop_ok=on\n")
        await panel.inputs["stop_ok"].wait_for(True)
        await panel.outputs["pump"].set(True)
        await server.stdout.readuntil(b"pump on\n")
        await eventually(lambda: panel.counters["flow"].value == 2)
        assert panel.inputs["tank_low"].value is False
        server.stdin.write(b"pulse stop_ok 60\n")
        await server.stdout.readuntil(b"stop_ok off\npump off\n")
    (await ex9000.finish(server, interrupt=True)).assert_fails(0, "try tank_low")


@needs_pty
async def test_no_simulated_line_takes_the_name_of_a_device(ex9000, tmp_path):
    (tmp_path / "alias").symlink_to(tmp_path / "unplugged")
    path = panel_file(tmp_path, TWO_LINES, tmp_path / "alias")
    server = await ex9000.start(f"simulate --panel {path}")
    main, yard = [(await server.stdout.readline()).decode().split()[-1] for _ in range(2)]
    assert (tmp_path / "alias").readlink().name == "unplugged"
    assert not yard.startswith("/dev/")
    server.stdin.write(b"door=on\n")
    watch = await ex9000.start(f"watch --panel {path} --port main={main},yard={yard}")
    await watch.stdout.readuntil(b"door  on\n")
    for process in (watch, server):
        assert (await ex9000.finish(process, interrupt=True)).code == 0
