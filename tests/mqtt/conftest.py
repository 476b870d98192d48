import pytest

from ex9000_async.mqtt import contact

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
    """A bridge goes online sooner, and a starved machine makes no command late."""
    monkeypatch.setattr(contact, "INTERVAL", 0.1)
    monkeypatch.setattr(contact, "_SETTLING", 0.05)
    monkeypatch.setattr(contact, "LONGEST_WAIT", 60)
