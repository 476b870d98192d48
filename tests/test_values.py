import json

import pytest

import ex9000_async as ex


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("EX-9060D-M", "EX9060"),
        ("ex9060", "EX9060"),
        ("9060M", "EX9060"),
        (" EX 9068D\u2011M ", "EX9068"),
        ("9065BD", "EX9065"),
        ("EX-9065AD-M", "EX9065"),
    ],
)
def test_a_model_is_found_by_any_spelling(spelling, name):
    assert ex.Model.named(spelling).name == name


@pytest.mark.parametrize(
    "fields",
    [
        {"inputs": 17},
        {"outputs": -1},
        {"inputs": 9, "outputs": 1},
        {"inputs": 9, "inputs_first": True},
        {"inputs": 4, "output_latches": True},
    ],
)
def test_a_model_that_the_wire_cannot_carry_is_refused(fields):
    with pytest.raises(ValueError, match="puts"):
        ex.Model("custom", **fields)


def test_bits_are_an_immutable_sequence_of_bools():
    bits = ex.Bits(0b0101, 4)
    assert (list(bits), len(bits), int(bits)) == ([True, False, True, False], 4, 5)
    assert (bits[0], bits[-1], bits[1:3]) == (True, False, (False, True))
    assert repr(bits) == "<Bits on=[0, 2] of 4>"
    assert bits == 5
    assert bits == [True, False, True, False]
    assert bits != ex.Bits(0b0101, 8)
    assert bits
    assert not ex.Bits(0, 4)
    with pytest.raises(IndexError, match="no channel 4"):
        bits[4]
    with pytest.raises(AttributeError):
        bits.mask = 0
    with pytest.raises(ValueError, match="does not fit"):
        ex.Bits(16, 4)


def test_bits_name_the_channels_that_are_on():
    assert (ex.Bits(0b1010, 4).on, ex.Bits(0, 4).on) == ((1, 3), ())


def test_values_have_a_plain_form():
    bits = ex.Bits(0b01, 2)
    found = ex.FoundModule(
        address=1, protocol="dcon", checksum=False, baudrate=9600, model=ex.Model.named("9060")
    )
    event = ex.Event(kind=ex.EventKind.TRIPPED, time=1.5, message="m")
    values = {"io": [ex.IOState(bits, bits)], "found": found, "event": event}
    plain = ex.to_plain(values)
    assert plain["io"] == [{"inputs": [True, False], "outputs": [True, False]}]
    assert (plain["found"]["model"], plain["event"]["kind"]) == ("EX9060", "tripped")
    assert (
        json.loads(json.dumps(values, default=ex.to_plain))
        == plain
        == json.loads(json.dumps(plain))
    )
    with pytest.raises(TypeError, match="bytes has no plain form"):
        ex.to_plain([b""])
