"""Synchronized sampling: one broadcast freezes every module's I/O, then each is read."""

import asyncio
from collections import Counter
from collections.abc import Sequence

from ..errors import BadReplyError
from ..protocol.dialect import Dialect
from ..protocol.exchange import Plan, ask
from ..scheduler.job import Options
from ..scheduler.station import Station
from ..values import IOState
from .target import Target


def _read_fresh(dialect: Dialect) -> Plan[IOState]:
    sample = yield from dialect.read_sample()
    if sample is None:
        raise BadReplyError(
            "the sample is stale: the module missed the broadcast", advice="Sample again"
        )
    return sample


class Sampler:
    def __init__(self) -> None:
        # A second broadcast would replace samples that are still to be read.
        self._lock = asyncio.Lock()
        self._rounds = 0
        self._read_in_round: Counter[Station] = Counter()

    def note_broadcast(self) -> None:
        """Every module may now hold a sample that has not been read."""
        self._rounds += 1

    async def sample(self, modules: Sequence[tuple[Target, Options]]) -> list[IOState]:
        if len({target.state for target, _ in modules}) < len(modules):
            raise ValueError("each module can be named only once in a sample")
        # Making these first refuses a Modbus module before anything is sent.
        broadcasts = {
            target.dialect.checksum: target.job("sample", options, lambda d: ask(d.take_sample()))
            for target, options in modules
        }
        if not modules:
            return []
        run = modules[0][0].scheduler.run
        async with self._lock:
            for target, options in modules:
                # An old sample that was never read would pass for new if the broadcast were lost.
                if self._read_in_round[target.state.station] != self._rounds:
                    await run(target.job("sample", options, lambda d: d.read_sample()))
            self.note_broadcast()
            await asyncio.gather(*map(run, broadcasts.values()))
            samples = []
            for target, options in modules:
                samples.append(await run(target.job("sample", options, _read_fresh)))
                self._read_in_round[target.state.station] = self._rounds
            return samples
