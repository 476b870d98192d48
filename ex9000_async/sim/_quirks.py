"""Where the manuals differ between models, beyond what `Model` says."""

import attrs

from ..models import Model


@attrs.frozen
class Quirks:
    """One model's firmware.

    Attributes:
        name: The factory reply to `$AAM`.
        firmware: The reply to `$AAF`.
        stays_enabled: Bit 7 of `~AA0` shows the watchdog enabled, and a trip leaves it so.
        number: The model number in its Modbus name. Only a model with one has the Modbus
            settings and function 0x46.
        function_4_limit: The most registers that function 04 reads at once.
        protocol_letter: The DCON command that stores the protocol. Only `$AAP` also reads it.
    """

    name: str
    firmware: str = "D03.11"
    stays_enabled: bool = False
    number: int | None = None
    function_4_limit: int = 125
    protocol_letter: str = "P"


_BY_MODEL = {
    "EX9041": Quirks("9041M", "D04.03", stays_enabled=True),
    "EX9050": Quirks("9050", protocol_letter="R"),
    "EX9051": Quirks("9051M", "D02.07", stays_enabled=True, number=0x9051, function_4_limit=4),
    "EX9055": Quirks("9055M", "D02.07", stays_enabled=True, number=0x9055, function_4_limit=4),
    "EX9060": Quirks("9060M", number=0x9060),
    "EX9065": Quirks("9065"),
}


def quirks_of(model: Model) -> Quirks:
    """A model's firmware, which is a plain one unless its manual says more."""
    return _BY_MODEL.get(model.name) or Quirks(f"{model.name.removeprefix('EX')}M"[:6])
