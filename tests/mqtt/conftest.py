import pytest

from ex9000_async.mqtt import echoes

from .mosquitto import INSTALLED, Mosquitto


@pytest.fixture
async def absent_broker(tmp_path):
    """A broker that has not been started."""
    if not INSTALLED:
        pytest.skip("Mosquitto and its clients are not installed")
    broker = Mosquitto(tmp_path)
    yield broker
    await broker.aclose()


@pytest.fixture
async def broker(absent_broker):
    await absent_broker.start()
    return absent_broker


@pytest.fixture
def quick_start(monkeypatch):
    """A bridge goes online in a fifth of the time. This is not for tests of late commands."""
    monkeypatch.setattr(echoes, "INTERVAL", 0.2)
    monkeypatch.setattr(echoes, "_SETTLING", 0.1)
