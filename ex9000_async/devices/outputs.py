"""Work on outputs that takes more than one write: pulses, and safe and power-on values."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import anyio
import attrs

from .. import _checks
from ..errors import Ex9000Error, RejectedError
from ..models import Model
from ..protocol.dialect import Dialect, Stored, tripped_error
from ..protocol.exchange import Plan
from ..scheduler.job import Job, Options
from ..values import Priority
from .state import ModuleState
from .target import Target

OutputValue: TypeAlias = int | Sequence[bool] | Mapping[int, bool]


def output_channel(channel: object, model: Model) -> int:
    return _checks.integer(f"an output channel of the {model}", channel, 0, model.outputs - 1)


def mask_and_value(value: OutputValue, model: Model) -> tuple[int, int]:
    """Which channels `value` names, and which of those it turns on."""
    every = (1 << model.outputs) - 1
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray):
        if len(value) != model.outputs:
            raise ValueError(f"the {model} has {model.outputs} outputs, not {len(value)}")
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return every, _checks.integer(f"an output mask of the {model}", value, 0, every)
    mask = on = 0
    for channel, state in value.items():
        bit = 1 << output_channel(channel, model)
        mask |= bit
        on |= bit if _checks.flag(f"the state of output {channel}", state) else 0
    return mask, on


async def pulse(target: Target, options: Options, channel: int, seconds: float) -> None:
    scheduler, operation, bit = target.scheduler, f"pulse({channel})", 1 << channel
    on = target.output_job(operation, options, bit, bit)
    off: Job[None] | None = None

    def switch_off() -> None:
        nonlocal off
        if off is None and (on.may_have_applied or on.succeeded):
            urgent = attrs.evolve(options, priority=Priority.URGENT)
            off = scheduler.submit(target.output_job(operation, urgent, bit, 0, cleanup=True))

    state = target.state
    state.pulses += 1
    scheduler.on_close[switch_off] = None
    try:
        await scheduler.run(on)
        await scheduler.sleep(seconds, on.station, operation)
    finally:
        del scheduler.on_close[switch_off]
        switch_off()
        state.pulses -= 1
        if off is not None:
            with anyio.CancelScope(shield=True):
                await scheduler.backlog.wait(off)


def store(
    state: ModuleState, dialect: Dialect, which: Stored, mask: int, on: int, may_move: bool
) -> Plan[None]:
    stored = (yield from dialect.read_stored(which)).mask
    value = stored & ~mask | on
    if value == stored:
        return
    current = (yield from dialect.read_outputs()).mask
    if value != current and not may_move:
        raise ValueError(
            f"the module stores its {which} value by driving the real outputs, which would move "
            f"from {current:#x} to {value:#x} and back; pass move_outputs=True to allow that"
        )
    if (yield from state.read_tripped(dialect)):
        raise tripped_error()
    state.forget_outputs()
    failure = None
    try:
        yield from state.unless_tripped(dialect, dialect.write_stored(which, value, current))
    except Ex9000Error as error:
        failure = error
    if value != current:
        yield from state.write_outputs(dialect, dialect.all_outputs, current)
    if failure is not None:
        raise failure
    if (kept := (yield from dialect.read_stored(which)).mask) != value:
        raise RejectedError(
            f"the module stored {kept:#x} as its {which} value, not {value:#x}",
            advice="It may have tripped or restarted meanwhile; try again",
        )
