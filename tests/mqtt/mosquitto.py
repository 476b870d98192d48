"""A real Mosquitto on loopback, and its own clients as the other programs."""

import asyncio
import contextlib
import getpass
import json
import os
import shutil
import signal
from subprocess import DEVNULL, PIPE, run

from tests.helpers import eventually, free_port

# Debian keeps the broker where only root's PATH looks.
BROKER = shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
INSTALLED = os.name == "posix" and BROKER and shutil.which("mosquitto_pub")
ROOT = "ex9000/station/"
#: Where a reset has its result.
RESET = "panel/reset"
PASSWORD = "s3cret-\u00e9"


def login_settings(folder, rules):
    users, acl = folder / "users", folder / "acl"
    users.touch(0o600)
    for user in ("station", "tester"):
        run(["mosquitto_passwd", "-b", users, user, PASSWORD], check=True)
    acl.write_text(f"{rules}\nuser tester\ntopic readwrite #\n")
    return f"password_file {users}", f"acl_file {acl}"


class Listener:
    """All that a mosquitto_sub has heard, as (topic, payload, retained). ROOT is left off."""

    def __init__(self, process):
        self.heard = []
        self.task = asyncio.create_task(self._listen(process))

    async def _listen(self, process):
        async for line in process.stdout:
            retained, payload, topic = line.decode().rstrip("\n").split(" ", 2)
            text = bytes.fromhex(payload).decode(errors="replace")
            self.heard.append((topic.removeprefix(ROOT), text, retained == "1"))

    def all(self, topic):
        return [payload for name, payload, _ in self.heard if name == topic]

    def results(self, point):
        return [json.loads(text) for text in self.all(f"{point}/result")]

    async def until(self, topic, payload):
        """Wait until this is the topic's latest message."""
        await eventually(lambda: self.all(topic)[-1:] == [payload], 40)

    async def result(self, point, count=1):
        await eventually(lambda: len(self.results(point)) >= count, 40)
        return self.results(point)[count - 1]


class Mosquitto:
    """It forgets everything when it restarts. Topics that begin with / are not under ROOT."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.login = []
        self._process, self._processes, self._listeners = None, [], []

    async def spawn(self, *words, **options):
        self._processes.append(await asyncio.create_subprocess_exec(*map(str, words), **options))
        return self._processes[-1]

    async def start(self, *settings):
        lines = [f"user {getpass.getuser()}", f"listener {self.port} 127.0.0.1"]
        config = self.folder / "mosquitto.conf"
        config.write_text("\n".join([*lines, *(settings or ["allow_anonymous true"]), ""]))
        self._process = await self.spawn(BROKER, "-c", config, stderr=DEVNULL)
        while self._process.returncode is None:
            with contextlib.suppress(OSError):
                _, writer = await asyncio.open_connection("127.0.0.1", self.port)
                writer.close()
                return await writer.wait_closed()
            await asyncio.sleep(0.01)
        raise AssertionError("Mosquitto did not start")

    def kill_soon(self):
        self._process.kill()

    async def kill(self):
        self.kill_soon()
        await self._process.wait()

    @contextlib.contextmanager
    def frozen(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    def words(self, program, topic, *more):
        topic = topic[1:] if topic.startswith("/") else ROOT + topic
        return [program, "-h", "127.0.0.1", "-p", str(self.port), *self.login, "-t", topic, *more]

    async def publish(self, topic, payload, *flags):
        """Return once the broker has it. With the flag -l, each line is a message."""
        source = () if "-l" in flags else ("-s",) if payload else ("-n",)
        words = self.words("mosquitto_pub", topic, "-q", "1", *flags, *source)
        process = await self.spawn(*words, stdin=PIPE)
        await process.communicate(payload if isinstance(payload, bytes) else payload.encode())
        assert process.returncode == 0

    async def listen(self, *flags):
        await self.publish("/probe", "here", "-r")
        words = self.words("mosquitto_sub", "/#", "-F", "%r %x %t", *flags)
        listener = Listener(await self.spawn(*words, stdout=PIPE, stderr=DEVNULL, limit=2**23))
        self._listeners.append(listener)
        await listener.until("probe", "here")
        return listener

    async def retained(self):
        """What a program that subscribes now is told."""
        listener = await self.listen()
        await self.publish("/probe", "done")
        await listener.until("probe", "done")
        return {t: payload for t, payload, kept in listener.heard if kept and t != "probe"}

    async def command(self, listener, point, payload):
        """The result. A starved machine makes commands late, so such a one is sent again."""
        topic = "reset" if point == RESET else f"{point}/set"
        while True:
            count = len(listener.results(point))
            await self.publish(topic, payload)
            if (result := await listener.result(point, count + 1))["cause"] != "late":
                return result

    async def aclose(self):
        for process in self._processes:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
        for listener in self._listeners:
            await listener.task
        for process in self._processes:
            await process.communicate()
