"""Context managers that stay open although nothing refers to them."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator, Callable
from types import TracebackType
from typing import Generic, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_entered: dict[object, asyncio.AbstractEventLoop] = {}


class _Kept(Generic[T]):
    """Holds on to a context manager from its entry to its exit."""

    def __init__(self, manager: contextlib.AbstractAsyncContextManager[T]) -> None:
        self._manager = manager

    async def __aenter__(self) -> T:
        value = await self._manager.__aenter__()
        for kept, loop in list(_entered.items()):
            if loop.is_closed():
                _entered.pop(kept, None)
        _entered[self] = asyncio.get_running_loop()
        return value

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool | None:
        _entered.pop(self, None)
        return await self._manager.__aexit__(kind, error, traceback)


def kept_open(
    function: Callable[P, AsyncIterator[T]],
) -> Callable[P, contextlib.AbstractAsyncContextManager[T]]:
    """As `contextlib.asynccontextmanager`, but `await manager().__aenter__()` works in a REPL.

    The standard one would be collected at once, and its generator closed.
    """
    make = contextlib.asynccontextmanager(function)

    @functools.wraps(function)
    def opening(*args: P.args, **kwargs: P.kwargs) -> contextlib.AbstractAsyncContextManager[T]:
        return _Kept(make(*args, **kwargs))

    return opening
