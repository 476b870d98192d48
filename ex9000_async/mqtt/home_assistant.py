"""Home Assistant's discovery payloads: one device for each module."""

import json
from typing import Any

import ex9000_async as ex

from .common import Topics

#: Where Home Assistant says `online` when it has started.
STATUS = "homeassistant/status"
#: Where every device's payload is.
CONFIGS = "homeassistant/device/+/config"

_Fields = dict[str, Any]


def _id_prefix(topics: Topics) -> str:
    # The escape keeps panel "a" with module "b__c" apart from panel "a__b" with module "c".
    return f"ex9000_{topics.name.replace('_', '_-')}__"


def is_ours(topics: Topics, topic: str) -> bool:
    """Whether a discovery topic is that of a module of this panel, present or past."""
    return topic.startswith(f"homeassistant/device/{_id_prefix(topics)}")


def _components(settings: ex.PanelSettings, topics: Topics) -> dict[str, dict[str, _Fields]]:
    modules: dict[str, dict[str, _Fields]] = {name: {} for name in settings.modules}

    def add(module: str, key: str, platform: str, name: str, **fields: object) -> None:
        needed = (topics("status"), topics("modules", module, "status"))
        modules[module][key] = {
            "platform": platform,
            "name": name,
            "unique_id": topics(module, key),
            "availability": [{"topic": topic} for topic in needed],
            "availability_mode": "all",
            **fields,
        }

    for name, output in settings.outputs.items():
        both = {"state_topic": topics(name, "state"), "command_topic": topics(name, "set")}
        add(output.module, f"output_{name}", "switch", name, **both)
    for name, wired in settings.inputs.items():
        add(wired.module, f"input_{name}", "binary_sensor", name, state_topic=topics(name, "state"))
    for name, counter in settings.counters.items():
        total = {"state_topic": topics(name, "state"), "state_class": "total_increasing"}
        unit = {"unit_of_measurement": counter.unit} if counter.unit else {}
        add(counter.module, f"counter_{name}", "sensor", name, **total, **unit)
    for name in settings.modules:
        trip = {"state_topic": topics("modules", name, "tripped"), "device_class": "problem"}
        add(name, "tripped", "binary_sensor", "Watchdog tripped", **trip)
        add(name, "reset", "button", "Reset panel", command_topic=topics("reset"))
    return modules


def discovery(settings: ex.PanelSettings, topics: Topics) -> dict[str, str]:
    """Each module's payload, by its topic."""
    payloads = {}
    for name, components in _components(settings, topics).items():
        identifier = _id_prefix(topics) + name
        device = {
            "identifiers": [identifier],
            "name": f"{settings.name} {name}",
            "manufacturer": "ExpertDAQ",
            "model": str(settings.modules[name].model),
        }
        origin = {"name": "ex9000-async", "sw_version": ex.__version__}
        payload = {"device": device, "origin": origin, "components": components}
        payloads[CONFIGS.replace("+", identifier)] = json.dumps(payload)
    return payloads


def removal(old: bytes, new: bytes) -> bytes | None:
    """The payload that removes the components which `old` has and `new` lacks, if there are any."""
    payload = json.loads(new)
    try:
        gone = {
            key: {"platform": fields["platform"]}
            for key, fields in json.loads(old)["components"].items()
            if key not in payload["components"] and isinstance(fields["platform"], str)
        }
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None
    payload["components"] |= gone
    return json.dumps(payload).encode() if gone else None
