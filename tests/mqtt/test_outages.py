"""A broker that is absent, restarts or freezes, and an event loop that freezes.

The fixed waits here are the outages themselves, and a longer one does no harm.
"""

import asyncio
import socket
import subprocess
import threading
import time

import pytest

from ex9000_async import mqtt
from ex9000_async.mqtt import connection, contact, outbox, presence
from tests.helpers import eventually, is_feed

from .mosquitto import RESET
from .station import SETTINGS, bridged, changed, guarded, moves, station

FREEZE = contact.LONGEST_WAIT + 0.3


async def obeys_as_soon_as_online(broker, heard, point):
    await heard.until("status", "online")
    statuses, results = len(heard.all("status")), len(heard.results(point))
    await broker.publish(f"{point}/set", "ON")
    if not (await heard.result(point, results + 1))["confirmed"]:
        # Only a new stall excuses that, as on a starved machine.
        await eventually(lambda: "offline" in heard.all("status")[statuses:])


async def test_a_broker_that_starts_late_or_restarts_gets_only_the_current_state(
    absent_broker, quick_start
):
    broker = absent_broker
    async with station() as (plant, panel), mqtt.open_bridge(panel, broker.url) as bridge:
        for final in (True, False):
            for state in (final, not final, final):
                await panel.outputs["pump"].set(state)
            assert not bridge.online
            await broker.start()
            heard = await broker.listen()
            await heard.until("status", "online")
            assert heard.all("pump/state") == ["ON" if final else "OFF"]
            assert (await broker.retained())["stop_ok/state"] == "ON"
            assert (await broker.command(heard, "lamp", "ON"))["confirmed"]
            await broker.kill()
            await eventually(lambda: not bridge.online)
        assert moves(plant, "lamp") == [True]


async def test_an_on_that_waited_for_a_frozen_broker_is_refused_and_an_off_obeyed(broker):
    heard = await broker.listen()
    async with station() as (plant, panel), mqtt.open_bridge(panel, broker.url) as bridge:
        await obeys_as_soon_as_online(broker, heard, "lamp")
        words = broker.words("mosquitto_pub", "pump/set", "-l")
        connected = await broker.spawn(*words, stdin=subprocess.PIPE)
        connected.stdin.write(b"OFF\n")
        await heard.result("pump")
        await broker.command(heard, "lamp", "ON")
        with broker.frozen():
            connected.stdin.write(b"ON\n" * 30)
            later = asyncio.gather(
                broker.publish("up/set", "ON"), broker.publish("lamp/set", "OFF")
            )
            plant.set_input("low", True)
            await asyncio.sleep(FREEZE)
            await eventually(lambda: not bridge.online)
        await later
        await eventually(lambda: "offline" in heard.all("status"))
        await heard.result("pump", 31)
        assert {result["cause"] for result in heard.results("pump")[1:]} == {"late"}
        assert (await heard.result("up"))["cause"] == "late"
        await heard.until("lamp/state", "OFF")
        await heard.until("low/state", "ON")
        assert moves(plant, "pump") == moves(plant, "up") == []
        await obeys_as_soon_as_online(broker, heard, "pump")


async def test_what_waited_for_a_frozen_event_loop_is_judged_by_its_age(broker):
    heard = await broker.listen()
    async with bridged(broker, guarded()) as (plant, panel, _):
        await panel.outputs["pump"].set(True)

        def freeze():
            for topic, payload in (("up/set", "ON"), ("reset", "now"), ("pump/set", "OFF")):
                subprocess.run(broker.words("mosquitto_pub", topic, "-m", payload), check=True)
            time.sleep(FREEZE)

        freeze()
        causes = [(await heard.result(name))["cause"] for name in ("up", RESET, "pump")]
        assert causes == ["late", "late", None]
        assert moves(plant, "up") == moves(plant, "vent") == []
        assert not plant.outputs["pump"]
        await eventually(lambda: "offline" in heard.all("status"))
        await obeys_as_soon_as_online(broker, heard, "pump")


async def test_an_off_that_arrived_before_the_broker_hung_up_is_obeyed(broker, quick_start):
    async with bridged(broker) as (plant, panel, bridge):
        await panel.outputs["pump"].set(True)

        def freeze():
            words = broker.words("mosquitto_pub", "pump/set", "-q", "1", "-l")
            subprocess.run(words, input=b"nonsense\n" * 50 + b"OFF\n", check=True)
            broker.kill_soon()
            time.sleep(0.2)

        freeze()
        await plant.expect("pump", False, within=10)
        await eventually(lambda: not bridge.online)
        assert len(list(bridge._outbox.drain())) > 40


async def test_an_on_in_its_dead_time_does_not_outlast_a_frozen_event_loop(broker, quick_start):
    heard = await broker.listen()
    async with bridged(broker) as (plant, panel, _):
        await panel.outputs["up"].set(True)
        await broker.publish("down/set", f'{{"state": "ON", "deadline": {time.time() + 0.9}}}')
        await eventually(lambda: not plant.outputs["up"] or heard.results("down"))
        time.sleep(1.2)  # noqa: ASYNC251
        assert not (await heard.result("down"))["confirmed"]
        assert moves(plant, "down") == []


async def test_a_silent_connection_is_replaced(broker, monkeypatch, quick_start):
    monkeypatch.setattr(presence, "LONGEST_SILENCE", 1.0)
    heard = await broker.listen()
    async with bridged(broker) as (_, panel, bridge):
        with broker.frozen():
            await eventually(lambda: not bridge.online)
            await panel.outputs["pump"].set(True)
        await bridge.ready()
        await heard.until("pump/state", "ON")
        await heard.until("status", "online")


async def test_a_backlog_ahead_of_pongs_and_receipts_loses_no_off_and_no_result(
    broker, monkeypatch, quick_start, caplog
):
    monkeypatch.setattr(outbox, "MOST_WAITING", 5)
    heard = await broker.listen()
    async with bridged(broker) as (plant, panel, _):
        await panel.outputs["pump"].set(True)
        words = broker.words("mosquitto_pub", "pump/set", "-l")
        flood = await broker.spawn(*words, stdin=subprocess.PIPE)
        flood.stdin.write(b"nonsense\n")
        await heard.result("pump")
        monkeypatch.setattr(connection.Connection, "ping", lambda _: None)
        monkeypatch.setattr(connection.Connection, "has_room", False)
        monkeypatch.setattr(contact, "LONGEST_WAIT", 0.1)
        monkeypatch.setattr(presence, "LONGEST_SILENCE", 1.0)
        for _ in range(30):
            flood.stdin.write(b"nonsense\n")
            await asyncio.sleep(0.05)
        monkeypatch.setattr(presence, "LONGEST_SILENCE", 60)
        flood.stdin.write(b"OFF\n")
        await plant.expect("pump", False, within=10)
        await heard.until("status", "offline")
        await heard.result("pump", 32 - outbox.MOST_WAITING)
        assert "no contact" not in caplog.text
    await heard.result("pump", 32)


async def test_rules_and_watchdogs_go_on_while_the_broker_is_frozen(broker, quick_start):
    gate = SETTINGS["modules"]["gate"] | {"watchdog": 1.5}
    async with bridged(broker, changed(modules={"gate": gate})) as (plant, panel, _):
        await panel.outputs["pump"].set(True)

        def feeds():
            return sum(is_feed(frame.data) for frame in plant.ports["yard"].frames)

        with broker.frozen():
            before = feeds()
            await eventually(lambda: feeds() > before + 1)
            plant.set_input("stop_ok", False)
            await plant.expect("pump", False, within=30)


@pytest.mark.parametrize("stuck", ["name lookup", "login", "TLS handshake"])
async def test_a_connection_that_hangs_holds_up_neither_the_panel_nor_closing(
    broker, monkeypatch, stuck
):
    entered, released, threads = threading.Event(), threading.Event(), []

    def look_up(*arguments, real=socket.getaddrinfo):
        threads.append(threading.current_thread())
        entered.set()
        if stuck == "name lookup":
            released.wait(60)
        return real(*arguments)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    url = broker.url.replace("mqtt:", "mqtts:") if "TLS" in stuck else broker.url
    with broker.frozen():
        async with station() as (plant, panel), mqtt.open_bridge(panel, url):
            await eventually(entered.is_set)
            await panel.outputs["pump"].set(True, seconds=0.1)
            await plant.expect("pump", False, within=30)
        assert threading.current_thread() not in threads
        assert stuck == "login" or threads[0].is_alive()
    released.set()
    await asyncio.to_thread(threads[0].join)


async def test_closing_does_not_wait_for_a_frozen_broker(broker, quick_start):
    heard = await broker.listen()
    async with station() as (_, panel):
        opening = mqtt.open_bridge(panel, broker.url)
        await (await opening.__aenter__()).ready()
        await heard.until("status", "online")
        with broker.frozen():
            await opening.__aexit__(None, None, None)
        await heard.until("status", "offline")
