"""The CRC-16 of Modbus RTU."""


def _entry(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value


_TABLE = tuple(map(_entry, range(256)))


def crc(data: bytes) -> int:
    """Over a whole frame with its own CRC, this is 0."""
    value = 0xFFFF
    for byte in data:
        value = value >> 8 ^ _TABLE[(value ^ byte) & 0xFF]
    return value
