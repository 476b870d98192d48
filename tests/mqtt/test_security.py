"""TLS, passwords and access rules."""

import logging
import re
import subprocess
import traceback

import pytest

from ex9000_async import mqtt
from tests.helpers import eventually, free_port, needs

from .mosquitto import PASSWORD, login_settings
from .station import PAGE, station

pytestmark = pytest.mark.usefixtures("quick_start")


def tls_settings(folder):
    key, certificate = folder / "key.pem", folder / "ca.pem"
    words = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", key, "-out", certificate]
    subprocess.run([*words.split(), *names, *files], check=True, capture_output=True)
    return f"keyfile {key}", f"certfile {certificate}"


async def refusal(panel, url, **options):
    async with mqtt.open_bridge(panel, url, **options) as bridge:
        with pytest.raises(mqtt.BrokerError) as caught:
            await bridge.ready()
    return "".join(traceback.format_exception(caught.value))


@needs("openssl")
async def test_tls_and_a_password_under_the_documented_rules(absent_broker, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    broker, port = absent_broker, free_port()
    [rules] = re.findall(r"```text\n(user station\n.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    listener = f"listener {port} 127.0.0.1"
    await broker.start(*login_settings(tmp_path, rules), listener, *tls_settings(tmp_path))
    broker.login = ["-u", "tester", "-P", PASSWORD]
    heard = await broker.listen()
    url = f"mqtts://station@127.0.0.1:{port}"
    good = {"password": PASSWORD, "ca_file": tmp_path / "ca.pem"}
    async with station() as (plant, panel):
        errors = [
            await refusal(panel, url, password=PASSWORD),
            await refusal(panel, url.replace("127.0.0.1", "localhost"), **good),
            await refusal(panel, url, **good | {"password": PASSWORD + "x"}),
            await refusal(panel, broker.url),
        ]
        causes = ["is not trusted", "mismatch", "refuses the login of station", "without a user"]
        assert [
            cause for cause, text in zip(causes, errors, strict=True) if cause not in text
        ] == []

        async with mqtt.open_bridge(panel, url, home_assistant=True, **good):
            await heard.until("status", "online")
            assert (await broker.command(heard, "pump", "x" * 100_000))["cause"] == "malformed"
            assert (await broker.command(heard, "pump", "ON"))["confirmed"]
            assert plant.outputs["pump"]
            assert sum(topic.startswith("home") for topic in await broker.retained()) == 2
        await heard.until("pump/state", "None")
    assert "s3cret" not in caplog.text + "".join(errors)


async def test_a_user_who_may_not_write_is_told_so_and_the_bridge_tries_on(absent_broker, tmp_path):
    broker = absent_broker
    await broker.start(*login_settings(tmp_path, "user station\ntopic read #"))
    url = broker.url.replace("//", "//station@")
    async with station() as (_, panel), mqtt.open_bridge(panel, url, password=PASSWORD) as bridge:
        with pytest.raises(mqtt.BrokerError, match="read and write ex9000/station/#"):
            await bridge.ready()
        await broker.kill()
        await broker.start()
        await eventually(lambda: bridge.online)
