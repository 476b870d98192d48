"""B3: outputs end as if the writes had run in the order issued."""

import asyncio

import looptime
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ex9000_async as ex
from ex9000_async import Priority
from tests.helpers import rig, running, virtual_time


def low_and_urgent(device):
    return device.with_options(priority=Priority.LOW), device.with_options(priority=Priority.URGENT)


@virtual_time
async def test_an_urgent_off_goes_first_and_is_not_undone(protocol):
    async with rig(protocol, model="EX9068") as r:
        low, urgent = low_and_urgent(r.device)
        await asyncio.gather(*(low.set_output(n, True) for n in range(8)), urgent.set_outputs(0))
        await asyncio.sleep(1)
        assert r.module.outputs == 0
        assert not any(change.outputs for change in r.module.history)


@virtual_time
async def test_an_overtaken_write_still_sets_its_other_channels(protocol):
    async with rig(protocol) as r:
        low, urgent = low_and_urgent(r.device)
        await asyncio.gather(low.set_outputs(0b1111), urgent.set_output(1, False))
        assert r.module.outputs == 0b1101
        assert not any(change.outputs[1] for change in r.module.history)


@virtual_time
async def test_a_retry_does_not_undo_a_newer_write(protocol):
    async with rig(protocol) as r:
        r.line.inject("lost_reply")
        older = asyncio.create_task(r.device.set_outputs(0b1111))
        await asyncio.sleep(0.05)
        await low_and_urgent(r.device)[1].set_outputs(0)
        await older
        assert r.module.outputs == 0


@virtual_time
async def test_an_overtaken_write_fails_with_the_one_that_overtook_it(protocol):
    async with rig(protocol, retries=0) as r:
        low, urgent = low_and_urgent(r.device)
        r.line.inject("lost_reply")
        older, newer = await asyncio.gather(
            low.set_outputs(0b1111), urgent.set_outputs(0), return_exceptions=True
        )
        assert isinstance(older, ex.NoReplyError)
        assert "overtook" in str(older)
        assert (older.may_have_applied, newer.may_have_applied) == (False, True)
        assert r.module.outputs == 0


@virtual_time
async def test_a_write_cancelled_in_the_queue_overtakes_nothing(protocol):
    async with rig(protocol, gap=0.1) as r:
        low, urgent = low_and_urgent(r.device)
        await r.device.read_inputs()
        older = asyncio.create_task(low.set_outputs(0b1111))
        async with running(urgent.set_outputs(0)):
            await asyncio.sleep(0.01)
        await older
        assert r.module.outputs == 0b1111


@virtual_time
async def test_writes_of_one_priority_all_reach_the_module(protocol):
    async with rig(protocol) as r:
        await asyncio.gather(*map(r.device.set_outputs, (1, 2, 3)))
        assert [int(change.outputs) for change in r.module.history][-3:] == [1, 2, 3]


@virtual_time
async def test_nothing_comes_between_the_drive_store_and_restore_of_a_safe_value(protocol):
    async with rig(protocol) as r:
        low, urgent = low_and_urgent(r.device)
        await r.device.set_outputs(0b0001)
        storing = asyncio.create_task(low.set_safe_outputs(0b1000, move_outputs=True))
        await asyncio.sleep(0.01)
        await urgent.set_output(1, True)
        await storing
        assert [int(change.outputs) for change in r.module.history][-3:] == [8, 1, 3]
        assert r.module.safe_outputs == 0b1000


WRITES = st.tuples(
    st.sampled_from(Priority),
    st.dictionaries(st.integers(0, 3), st.booleans(), min_size=1),
    st.sampled_from([0, 0, 0.005, 0.03, 0.3]),
    st.booleans(),
)


@pytest.mark.parametrize("dialect", ["modbus", "dcon"])
@given(writes=st.lists(WRITES, max_size=12))
def test_any_mix_of_priorities_and_lost_replies_ends_in_issue_order(dialect, writes):
    async def scenario():
        async with rig(dialect, retries=20) as r, asyncio.TaskGroup() as group:
            expected = [False] * 4
            for priority, states, pause, lose in writes:
                if lose and not r.bus.stats.timeouts:
                    r.line.clear_faults()
                    r.line.inject("lost_reply")
                group.create_task(r.device.with_options(priority=priority).set_outputs(states))
                expected = [states.get(channel, old) for channel, old in enumerate(expected)]
                await asyncio.sleep(pause)
        assert r.module.outputs == expected

    with asyncio.Runner(loop_factory=lambda: looptime.new_event_loop(noop_cycles=0)) as runner:
        runner.run(scenario())
