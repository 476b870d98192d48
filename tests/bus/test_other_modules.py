"""Modules beside the usual ones: the EX9053, the EX9050-M, and those of other families."""

import ex9000_async as ex
from tests.helpers import rig, virtual_time

pytestmark = virtual_time


async def test_a_renamed_module_with_16_inputs_is_still_told():
    async with rig("dcon", model="EX9053D") as r:
        await r.device.set_name("DOORS")
        r.module.set_input(15, True)
        told = await r.bus.identify(1)
        assert (told.model, await told.read_inputs()) == (ex.Model.named("EX9051"), 0x8000)
