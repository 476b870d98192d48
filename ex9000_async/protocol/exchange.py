"""What a dialect hands to the scheduler: exchanges, and plans made of them."""

import functools
from collections.abc import Callable, Generator
from typing import Any, Generic, TypeAlias, TypeVar

import attrs

T = TypeVar("T")

# What a line driver leaves behind when it takes or releases an unbiased line.
GLITCHES = b"\x00\xff"


@attrs.frozen(kw_only=True, eq=False)
class Exchange(Generic[T]):
    """One frame to send, and how to recognise and read its reply.

    Attributes:
        meaning: The request in words, for logs.
        reply_size: The longest reply in bytes, or 0 if none comes.
        find: Gives the span of a whole, valid reply among the bytes heard.
        open_ended: Whether only silence shows that the reply has ended.
        decode: Gives the value of that reply, or raises the error that it holds. That is a
            `NoReplyError` if a gateway sent it, and its `may_have_applied` is about this frame.
        gap: Gives the silence needed before and after the frames, from the baud rate.
        pause: Further time that modules need after a frame with no reply.
        changes: Whether the module's state may change.
        repeatable: Whether sending it twice does the same as sending it once.
        anonymous: Whether replies of its protocol can pass for another module's.
        optional: Whether a healthy module may ignore it, as one that it does not know.
        echo_probe: Set if an echo of the request would pass for the reply: a harmless
            exchange that shows whether the adapter echoes.
    """

    meaning: str
    request: bytes
    reply_size: int
    find: Callable[[bytes], tuple[int, int] | None]
    decode: Callable[[bytes], T]
    gap: Callable[[int], float]
    open_ended: bool = False
    pause: float = 0.0
    changes: bool = False
    repeatable: bool = True
    anonymous: bool = False
    optional: bool = False
    echo_probe: "Exchange[Any] | None" = None


# A plan yields exchanges one at a time. Each yield gives the decoded reply or raises the failure.
Plan: TypeAlias = Generator[Exchange[Any], Any, T]


def ask(exchange: Exchange[T]) -> Plan[T]:
    """The plan of one exchange, which returns the value of its reply."""
    value: T = yield exchange
    return value


def nothing(_: object) -> None:
    """Stands for `find` where no reply comes, and for `decode` where a reply holds no value."""


def remembering(function: Callable[[bytes], T]) -> Callable[[bytes], T]:
    """Spare a pure function its work when a poll gets the same bytes as last time, as most do."""
    return functools.lru_cache(maxsize=1)(function)


def polled(exchange: Exchange[T]) -> Exchange[T]:
    """The same exchange, for use again and again. Its values must be immutable."""
    return attrs.evolve(exchange, decode=remembering(exchange.decode))
