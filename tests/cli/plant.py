"""A small panel file for the command's tests."""

STATION = """
[lines.main]
port = "{port}"
timeout = 1

[modules.pumps]
address = 1
model = "EX9060"
watchdog = 5

[inputs]
stop_ok = {{ module = "pumps", channel = 0 }}
tank_low = {{ module = "pumps", channel = 1, invert = true }}

[outputs]
pump = {{ module = "pumps", channel = 0, requires = ["stop_ok"], max_on = 60 }}

[counters]
flow = {{ module = "pumps", channel = 3, scale = 0.5, unit = "L" }}
"""

TWO_LINES = """
lines = {{ main.port = "{port}", yard.port = "/dev/ttyUSB1" }}
modules.a = {{ line = "main", address = 1, model = "EX9060" }}
modules.b = {{ line = "yard", address = 1, model = "EX9051", interval = 0.01 }}
inputs.door = {{ module = "b", channel = 9 }}
"""


def panel_file(folder, text=STATION, port="/dev/ttyUSB0"):
    path = folder / "station.toml"
    path.write_text(text.format(port=port), encoding="utf-8")
    return path
