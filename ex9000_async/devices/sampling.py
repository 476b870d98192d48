"""Synchronized sampling: one broadcast freezes every module's I/O, then each is read."""

import asyncio
from collections import Counter
from collections.abc import Sequence

from ..errors import BadReplyError
from ..protocol.dialect import Dialect
from ..protocol.exchange import Plan, ask
from ..scheduler.destination import Destination
from ..scheduler.job import Kind, Options
from ..values import IOState
from .reference import ModuleReference


def _read_fresh(dialect: Dialect) -> Plan[IOState]:
    sample = yield from dialect.read_sample()
    if sample is None:
        raise BadReplyError(
            "the sample is stale: the module missed the broadcast", advice="Sample again"
        )
    return sample


class Sampler:
    """Takes the line's samples one at a time, and knows which modules hold an unread one."""

    def __init__(self) -> None:
        # A second broadcast would replace samples that are still to be read.
        self._lock = asyncio.Lock()
        self._rounds = 0
        self._read_in_round: Counter[Destination] = Counter()

    def note_broadcast(self) -> None:
        """Every module may now hold a sample that has not been read."""
        self._rounds += 1

    async def sample(self, modules: Sequence[tuple[ModuleReference, Options]]) -> list[IOState]:
        """Take one sample of these modules."""
        if len({reference.module for reference, _ in modules}) < len(modules):
            raise ValueError("each module can be named only once in a sample")
        # Making these first refuses a Modbus module before anything is sent.
        broadcasts = {
            reference.dialect.checksum: reference.job(
                Kind.READ, "sample", options, lambda d: ask(d.take_sample())
            )
            for reference, options in modules
        }
        if not modules:
            return []
        run = modules[0][0].scheduler.run
        async with self._lock:
            for reference, options in modules:
                # An old sample that was never read would pass for new if the broadcast were lost.
                if self._read_in_round[reference.module.destination] != self._rounds:
                    await run(
                        reference.job(Kind.READ, "sample", options, lambda d: d.read_sample())
                    )
            self.note_broadcast()
            await asyncio.gather(*map(run, broadcasts.values()))
            samples = []
            for reference, options in modules:
                samples.append(await run(reference.job(Kind.READ, "sample", options, _read_fresh)))
                self._read_in_round[reference.module.destination] = self._rounds
            return samples
