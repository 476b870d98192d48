"""A call on its way through the scheduler."""

import asyncio
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import attrs

from .. import _checks
from ..protocol.exchange import Exchange, Plan
from ..values import Priority

if TYPE_CHECKING:
    from .station import Station

T = TypeVar("T")


@attrs.frozen(kw_only=True)
class Options:
    """`priority` is None for the default of reads or of writes."""

    priority: Priority | None = None
    timeout: float
    retries: int

    def __attrs_post_init__(self) -> None:
        if not (self.priority is None or isinstance(self.priority, Priority)):
            raise TypeError(f"priority must be a Priority, not {self.priority!r}")
        _checks.positive("timeout", self.timeout)
        _checks.integer("retries", self.retries, 0, 100)

    def updated(self, **changes: Any) -> "Options":
        return attrs.evolve(self, **{k: v for k, v in changes.items() if v is not None})


@attrs.define(eq=False)
class Job(Generic[T]):
    """
    Attributes:
        writes: Whether its purpose is a change. It is then tried even if the module is offline.
        share: Equal for reads that one transaction can answer.
        outputs: The output channels that it sets, as a mask.
        replan: Makes its plan again for fewer of those channels.
        barrier: Whether it must keep its exact place among the module's writes.
        restores: Whether it undoes its own changes, and so must finish once it has begun them.
        cleanup: Whether it undoes an earlier job, and so must run whatever happens.
        background: Whether the bus itself made it. Neither limits nor health refuse it.
        searching: Whether silence is an expected answer, which says nothing of health.
        scanning: Whether it may go while another scanning job's reply could still come.
    """

    station: "Station"
    operation: str
    plan: Plan[T]
    options: Options
    writes: bool = False
    share: Hashable | None = None
    outputs: int = 0
    replan: Callable[[int], Plan[T]] | None = None
    barrier: bool = False
    restores: bool = False
    cleanup: bool = False
    background: bool = False
    searching: bool = False
    scanning: bool = False

    # Its place in the queue.
    number: int = attrs.field(init=False, default=0)
    priority: Priority = attrs.field(init=False, default=Priority.NORMAL)
    queued_at: float = attrs.field(init=False, default=0.0)
    entry: list[Any] | None = attrs.field(init=False, default=None)
    waiters: "dict[asyncio.Future[None], None]" = attrs.field(init=False, factory=dict)

    # Its progress.
    step: Exchange[Any] | None = attrs.field(init=False, default=None)
    tries: int = attrs.field(init=False, default=0)
    retries: int = attrs.field(init=False, default=0)
    echo_probed: bool = attrs.field(init=False, default=False)
    may_have_applied: bool = attrs.field(init=False, default=False)
    sent: bytes = attrs.field(init=False, default=b"")
    heard: bytes = attrs.field(init=False, default=b"")

    # Its end. A job that everyone abandoned is done with no error, but has not succeeded.
    done: bool = attrs.field(init=False, default=False)
    succeeded: bool = attrs.field(init=False, default=False)
    result: T = attrs.field(init=False, repr=False)
    error: Exception | None = attrs.field(init=False, default=None)

    @property
    def must_finish(self) -> bool:
        """Whether it outlives its caller and holds up closing."""
        return self.cleanup or (self.restores and self.may_have_applied)

    @property
    def wanted(self) -> bool:
        # A cancelled caller's future is done a turn of the loop before the caller leaves.
        return self.must_finish or not all(waiter.done() for waiter in self.waiters)
