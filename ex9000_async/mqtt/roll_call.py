"""What a bridge says of itself, by which two bridges of one name settle who keeps it."""

import json
import os
import secrets
import socket
import time
from typing import Self

import attrs
from attrs.validators import instance_of, matches_re

from .common import shown

_LONGEST = 1024


@attrs.frozen(kw_only=True)
class Call:
    """A message to the topic `roll-call`.

    Attributes:
        bridge: Its sender's id, which is new for each run.
        host: The machine's name.
        pid: The process's number.
        started: When the sender began, in Unix time.
        serving: Whether the sender has ever been online.
        heard: The id of the last other bridge that the sender has heard.
    """

    bridge: str = attrs.field(validator=matches_re(r"\w{1,64}"))
    host: str = attrs.field(validator=instance_of(str))
    pid: int = attrs.field(validator=instance_of(int))
    started: float = attrs.field(validator=instance_of(float))
    serving: bool = attrs.field(default=False, validator=instance_of(bool))
    heard: str = attrs.field(default="", validator=instance_of(str))

    @classmethod
    def of_this_process(cls) -> Self:
        """The call of a new bridge."""
        host, started = socket.gethostname(), round(time.time(), 3)
        return cls(bridge=secrets.token_hex(6), host=host, pid=os.getpid(), started=started)

    @classmethod
    def read(cls, payload: bytes) -> Self | None:
        """The call in a payload, if it is one. Fields of later releases are passed over."""
        try:
            fields = json.loads(payload[:_LONGEST])
            return cls(**{name: fields[name] for name in attrs.fields_dict(cls)})
        except (ValueError, TypeError, KeyError, RecursionError):
            return None

    @property
    def payload(self) -> bytes:
        """It, as JSON."""
        return json.dumps(attrs.asdict(self)).encode()

    @property
    def sender(self) -> str:
        """Words by which a person can find its sender."""
        return f"process {shown(self.pid)} on {shown(self.host)}"

    def outranks(self, other: "Call") -> bool:
        """Whether this one keeps the name: one that is serving does, and else the older."""
        mine, theirs = ((not c.serving, c.started, c.bridge) for c in (self, other))
        return mine < theirs

    def gives_way_to(self, other: "Call") -> bool:
        """The other must have heard this one, as the call of a dead process can still arrive."""
        return other.heard == self.bridge and other.outranks(self)
