"""Where a proxy's calls go, and how each becomes a job."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..errors import Ex9000Error, UnsupportedError
from ..protocol.dialect import Dialect
from ..protocol.exchange import Plan
from ..scheduler.job import Job, Options
from .modules import Modules

T = TypeVar("T")


class Target:
    """Shared by a proxy and its `with_options` variants, so that all follow a new address."""

    def __init__(self, modules: Modules, dialect: Dialect) -> None:
        self._modules = modules
        self.scheduler = modules.scheduler
        self.dialect = dialect
        self.state = modules.state(dialect)

    def move_to(self, address: int) -> None:
        old, self.dialect = self.state, self.dialect.at(address)
        self.state = self._modules.state(self.dialect)
        old.hand_over(self.state)

    def require(self, operation: str, present: object, feature: str) -> None:
        if not present:
            error = UnsupportedError(f"the {self.dialect.model} has no {feature}")
            self.scheduler.backlog.stamp(error, self.state.station, operation)
            raise error

    def job(
        self, operation: str, options: Options, make: Callable[[Dialect], Plan[T]], **traits: Any
    ) -> Job[T]:
        try:
            plan = make(self.dialect)
        except Ex9000Error as error:
            self.scheduler.backlog.stamp(error, self.state.station, operation)
            raise
        return Job(self.state.station, operation, plan, options, **traits)

    def read_job(
        self, operation: str, options: Options, make: Callable[[Dialect], Plan[T]]
    ) -> Job[T]:
        """`operation` must name every argument, since reads with the same one are shared."""
        share = (self.state, operation, self.dialect.model, options.timeout, options.retries)
        return self.job(operation, options, make, share=share)

    def output_job(
        self, operation: str, options: Options, mask: int, value: int, *, cleanup: bool = False
    ) -> Job[None]:
        state, dialect = self.state, self.dialect

        def plan(channels: int) -> Plan[None]:
            return state.write_outputs(dialect, channels, value)

        return Job(
            state.station,
            operation,
            plan(mask),
            options,
            writes=True,
            outputs=mask,
            replan=plan,
            cleanup=cleanup,
        )
