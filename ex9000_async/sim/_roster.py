"""The modules of a line: who hears a frame, and what they answer."""

from . import _dcon, _modbus
from ._faults import Answer, ExceptionRule, Faults, garble
from ._framing import Heard
from ._state import State


class Roster:
    """The modules of one line, indexed by baud rate and address, and the faults aimed at them."""

    def __init__(self) -> None:
        self.faults = Faults()
        self._states: list[State] = []
        self._index: dict[tuple[int, bytes], list[State]] | None = None

    def add(self, state: State) -> None:
        """Put a module on the line."""
        self._states.append(state)
        self.forget_addresses()

    def forget_addresses(self) -> None:
        """Drop the index, since a module has come or has changed its settings."""
        self._index = None

    def _build_index(self) -> dict[tuple[int, bytes], list[State]]:
        """By baud rate and by address as sent, which is one byte in Modbus and two in DCON."""
        index: dict[tuple[int, bytes], list[State]] = {}
        for state in self._states:
            address = state.running.address
            if state.running.protocol == "dcon":
                names = [b"%02X" % address, b"**"]
            else:
                names = [bytes((address,))] if 1 <= address <= 247 else []
            for name in names:
                index.setdefault((state.running.baudrate, name), []).append(state)
        return index

    def act(self, frame: Heard, baudrate: int, time: float) -> Answer | None:
        """Let the modules that hear a frame act on it, and give what comes back, if anything."""
        if self._index is None:
            self._index = self._build_index()
        if frame.protocol == "dcon":
            name, answer = frame.data[1:3], _dcon.answer
        else:
            name, answer = frame.data[:1], _modbus.answer
        listeners = [state for state in self._index.get((baudrate, name), ()) if state.connected]
        listeners = self.faults.spare(listeners)
        exception = self._exception(frame, listeners)
        replies, senders = [], []
        for state in listeners if exception is None or exception.applied else ():
            state.advance(time)
            if reply := answer(state, frame.data):
                replies.append(reply)
                senders.append(state)
        if exception is not None:
            senders = listeners
            reply = _modbus.exception_reply(frame.data, exception.code)
            replies = [reply] * (1 if exception.from_gateway else len(senders))
        if not replies:
            return None
        data = replies[0] if len(replies) == 1 else garble(max(replies, key=len))
        return self.faults.spoil(data, senders)

    def _exception(self, frame: Heard, listeners: list[State]) -> ExceptionRule | None:
        """Only a Modbus request that expects a reply can get an exception."""
        if not self.faults.exceptions or frame.protocol != "modbus":
            return None
        address = frame.data[0]
        if not 1 <= address <= 247 or _modbus.is_host_ok(frame.data):
            return None
        return self.faults.exception(address, listeners)
