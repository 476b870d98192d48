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
