"""Every DCON command and reply that the manuals print, with the models to try it on.

The driver and the simulator are tested against these separately. Misprints are put right: scanning
errors, `@015S` for `~015S`, and `>` for the `!` of an ignored write.
"""

from typing import Any, NamedTuple

import ex9000_async as ex

#: In `after`, lets a watchdog of 10 s run out.
WAIT = "wait"
#: As `result`, for a call whose result says nothing of this reply.
ANY = object()


class Pair(NamedTuple):
    models: str
    command: str
    reply: str | None
    #: The proxy's call that leads to it, and what that gives or raises.
    call: str | None = None
    result: Any = None
    #: What a simulated module must go through first: commands, WAIT, or calls of its controls.
    after: tuple[str, ...] = ()
    #: The driver's form of the command, where the example ignores the manual's own rules.
    sent: str | None = None
    #: The simulator's reply, where the example's is a rarer form or shows channels not there.
    simulated: str | None = None
    #: The replies to the call's other commands.
    others: tuple[tuple[str, str], ...] = ()

    @property
    def address(self):
        return 1 if "**" in self.command else int(self.command[1:3], 16)


ALL = "9041 9051 9055 9060 9065 9068"
INPUTS = "9041 9051 9055 9060 9065"
OUTPUTS = "9055 9060 9065 9068"

ON = tuple(f"set_input({channel}, True)" for channel in range(16))
PULSED = tuple(f"pulse_input({channel})" for channel in range(16))
ARMED = ("~013164",)
TRIPPED = (*ARMED, WAIT)
CONFIG = (("$012", "!01400600"), ("$01P", "!0110"))


def config(protocol):
    settings = {"address": 1, "baudrate": 9600, "checksum": False, "count_edge": "falling"}
    return ex.Config(protocol=protocol, **settings)


def watchdog(enabled, tripped):
    return ex.WatchdogStatus(enabled=enabled, timeout=10, tripped=tripped)


def storing(letter, value):
    """The other frames of storing `value` while the outputs show it."""
    read = f"~014{letter}"
    return (read, "!010200"), ("@01", f">{value:02X}00"), ("~010", "!0100"), (read, f"!01{value:02X}00")  # fmt: skip


# Each pair keeps to one line.
# ruff: noqa: E501
PAIRS = [
    Pair("9051 9055 9060 9065", "%0102240600", "!02", "configure(address=2)", ANY, sent="%0102400600", others=CONFIG),
    Pair(ALL, "#**", None, "sample().outputs", ANY, others=(("$014", "!1000000"),)),
    Pair(OUTPUTS, "$014", "!10F0000", "sample().outputs", 0x0F, after=("@010F", "#**")),
    Pair(OUTPUTS, "$014", "!00F0000", "sample()", ex.BadReplyError, after=("@010F", "#**", "$014")),
    Pair("9041 9051", "$014", "!10F0000", "sample().inputs", 0x0F00, after=(*ON[8:12], "#**")),
    Pair("9041 9051", "$014", "!00F0000", "sample()", ex.BadReplyError, after=(*ON[8:12], "#**", "$014")),
    Pair("9041", "$014", "!100F000", "sample().inputs", 0xF0, after=(*ON[4:8], "#**")),
    Pair("9065 9068", "$014", "!1070000", "sample().outputs", 7, after=("@0107", "#**")),
    Pair(ALL, "$014", "?01", "sample()", ex.BadReplyError),
    Pair("9055", "#0100FF", ">"),
    Pair(OUTPUTS, "#021001", ">", "set_output(0, True)"),
    Pair(OUTPUTS, "#021001", "!", "set_output(0, True)", ex.WatchdogTrippedError, after=("~023164", WAIT)),
    Pair(INPUTS, "#032", "!0300103", "read_counter(2)", 103, after=("pulse_input(2, 103)",)),
    Pair("9060", "#025", "?02"),
    Pair("9041 9051 9055", "#025", "?02", "read_counter(5)", ex.RejectedError, simulated="!0200000"),
    Pair("9065", "#029", "?02"),
    Pair(ALL, "$012", "!01400600", "read_config()", config("dcon"), others=CONFIG[1:]),
    Pair(ALL, "$015", "!011", "read_reset_status()", True),
    Pair(ALL, "$015", "!010", "read_reset_status()", False, after=("$015",)),
    Pair("9060 9068", "$016", "!0F0000", "read_outputs()", 0x0F, after=("@010F",), others=(("@01", "?01"),)),
    Pair("9065", "$016", "!070000", "read_outputs()", 7, after=("@0107",), others=(("@01", "?01"),)),
    Pair("9041 9055", "$016", "!000F00", "read_inputs()", 0x0F, after=ON[:4], others=(("@01", "?01"),)),
    Pair("9060 9065 9068", "$01F", "!01D03.11", "read_firmware()", "D03.11"),
    Pair("9041", "$01F", "!01D04.03", "read_firmware()", "D04.03"),
    Pair("9051 9055", "$01F", "!01D02.07", "read_firmware()", "D02.07"),
    Pair("9041", "$01M", "!019041M", "read_name()", "9041M"),
    Pair("9051", "$01M", "!019051M", "read_name()", "9051M"),
    Pair("9055", "$03M", "!039055M", "read_name()", "9055M"),
    Pair("9060", "$01M", "!019060M", "read_name()", "9060M"),
    Pair("9065", "$01M", "!019065", "read_name()", "9065"),
    Pair("9068", "$01M", "!019063", "read_name()", "9063", after=("~01O9063",)),
    Pair("9041", "$01L0", "!3FFF00", "read_latches().low", 0x3FFF, after=PULSED[:14], others=(("$01L1", "!000000"),)),
    Pair("9051", "$01L0", "!FFFF00", "read_latches().low", 0xFFFF, after=PULSED, others=(("$01L1", "!000000"),)),
    Pair("9060 9065", "$01L0", "!010F0F00", "read_latches().low", 0x0F, after=PULSED[:4], simulated="!000F00", others=(("$01L1", "!000000"),)),
    Pair(INPUTS, "$01C", "!01", "clear_latches()"),
    Pair(INPUTS, "$01L0", "!000000", "read_latches().low", 0, after=(*PULSED[:4], "$01C"), others=(("$01L1", "!000100"),)),
    Pair(INPUTS, "$01L1", "!000000", "read_latches().high", 0, after=(*PULSED[:4], "$01C"), others=(("$01L0", "!000100"),)),
    Pair("9051", "$01L1", "!012300", "read_latches().high", 0x0123, after=(*ON[:2], ON[5], ON[8]), others=(("$01L0", "!000000"),)),
    Pair("9055", "$01L1", "!012300", "read_latches().outputs_high", 1, after=(*ON[:2], ON[5], "@0101"), others=(("$01L0", "!000000"),)),
    Pair("9060 9065", "$01L1", "!012300", "read_latches().high", 3, after=ON[:2], simulated="!000300", others=(("$01L0", "!000000"),)),
    Pair(INPUTS, "#010", "!0100123", "read_counter(0)", 123, after=("pulse_input(0, 123)",)),
    Pair(INPUTS, "$01C0", "!01", "clear_counter(0)"),
    Pair(INPUTS, "#010", "!0100000", "read_counter(0)", 0, after=("pulse_input(0, 123)", "$01C0")),
    Pair("9060 9068", "@01", ">0F00", "read_outputs()", 0x0F, after=("@01F",)),
    Pair("9065", "@01", ">0700", "read_outputs()", 7, after=("@017",)),
    Pair("9041 9055", "@01", ">000F", "read_inputs()", 0x0F, after=ON[:4]),
    Pair("9060", "@01F", ">", "set_outputs(0xF)"),
    Pair("9068", "@01F", ">", "set_outputs(0xF)", sent="@010F"),
    Pair("9055", "@0107", ">", "set_outputs(7)"),
    Pair("9065 9068", "@017", ">", "set_outputs(7)", sent="@0107"),
    Pair("9065 9068", "@011", ">", "set_outputs(1)", sent="@0101"),
    Pair("9055 9065 9068", "@0100", ">", "set_outputs(0)"),
    Pair("9060", "@0100", ">", "set_outputs(0)", sent="@010"),
    *[Pair("9055 9068", f"@01{value}", ">", f"set_outputs(0x{value})") for value in ("FF", "AA", "55")],
    *[Pair("9060 9065", f"@01{value}", ">", simulated="?") for value in ("FF", "AA", "55")],
    *[Pair(n, f"~01O{n}M", "!01", f"set_name('{n}M')", others=(("$01M", "!01old"),)) for n in ("9055", "9060", "9065")],
    *[Pair(n, "$01M", f"!01{n}M", "read_name()", f"{n}M", after=("~01Oold", f"~01O{n}M")) for n in ("9055", "9060", "9065")],
    Pair(ALL, "$01P", "!0110", "read_config().protocol", "dcon", others=CONFIG[:1]),
    # The text demands INIT mode for this, and the simulator follows the text.
    Pair(ALL, "$01P1", "!01", "configure(protocol='modbus').needs_power_cycle", True, simulated="?01", others=CONFIG),
    Pair(ALL, "$00P0", "!00", "configure(address=1, protocol='dcon')", ANY, after=("power_cycle(init=True)",), others=(("$002", "!01400600"), ("$00P", "!0111"))),
    Pair(ALL, "~**", None, "arm_watchdog(10)", others=(("~012", "!01164"), ("~010", "!0100"), ("$015", "!010"))),
    Pair(ALL, "~010", "!0100", "read_watchdog()", watchdog(False, False), others=(("~012", "!01064"),)),
    Pair(ALL, "~013164", "!01", "arm_watchdog(10)", others=(("~012", "!010FF"), ("~010", "!0100"), ("$015", "!010"))),
    Pair(ALL, "~012", "!01164", "read_watchdog()", watchdog(True, False), after=ARMED, others=(("~010", "!0100"),)),
    Pair("9060 9065 9068", "~010", "!0104", "read_watchdog()", watchdog(False, True), after=TRIPPED, others=(("~012", "!01064"),)),
    Pair("9060 9065 9068", "~012", "!01064", "read_watchdog()", watchdog(False, True), after=TRIPPED, others=(("~010", "!0104"),)),
    # These manuals define status 84, enabled and tripped, and the simulator follows that.
    Pair("9041 9051 9055", "~010", "!0104", "read_watchdog().tripped", True, after=TRIPPED, simulated="!0184", others=(("~012", "!01064"),)),
    Pair("9041 9051 9055", "~012", "!01064", "read_watchdog().enabled", False, after=TRIPPED, simulated="!01164", others=(("~010", "!0104"),)),
    Pair(ALL, "~011", "!01", "clear_watchdog()", after=TRIPPED, others=(("~010", "!0104"), ("~012", "!01064"), ("~010", "!0100"))),
    Pair("9060 9065 9068", "~010", "!0100", after=(*TRIPPED, "~011")),
    Pair(OUTPUTS, "~015S", "!01", "set_safe_outputs(1)", others=storing("S", 1)),
    Pair(OUTPUTS, "~015P", "!01", "set_power_on_outputs(7)", others=storing("P", 7)),
    Pair(OUTPUTS, "~014S", "!0100", "read_safe_outputs()", 0, simulated="!010000"),
    Pair("9055 9068", "~014P", "!01FF", "read_power_on_outputs()", 0xFF, after=("@01FF", "~015P"), simulated="!01FF00"),
    Pair("9060", "~014P", "!01FF", "read_power_on_outputs()", 0x0F, after=("@01F", "~015P"), simulated="!010F00"),
    Pair("9065", "~014P", "!01FF", "read_power_on_outputs()", 0x1F, after=("@011F", "~015P"), simulated="!011F00"),
    Pair("9055", "~014P", "!01AA00", "read_power_on_outputs()", 0xAA, after=("@01AA", "~015P", "@0155")),
    Pair("9055", "~014S", "!015500", "read_safe_outputs()", 0x55, after=("@0155", "~015S", "@01AA")),
    Pair("9060", "~014P", "!01AA00", "read_power_on_outputs()", 0x0A, after=("@01A", "~015P"), simulated="!010A00"),
    Pair("9060", "~014S", "!015500", "read_safe_outputs()", 0x05, after=("@015", "~015S"), simulated="!010500"),
    Pair("9065 9068", "~014P", "!010700", "read_power_on_outputs()", 7, after=("@017", "~015P", "@011")),
    Pair("9065 9068", "~014S", "!010100", "read_safe_outputs()", 1, after=("@011", "~015S", "@017")),
]  # fmt: skip

CASES = [(model, pair) for pair in PAIRS for model in pair.models.split()]
IDS = [f"{model} {pair.command} {pair.reply}" for model, pair in CASES]
