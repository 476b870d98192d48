import pytest

import ex9000_async as ex

EX9060 = ex.Model.named("EX9060")


@pytest.mark.parametrize(
    ("value", "states"),
    [
        (0b0101, {0: True, 1: False, 2: True, 3: False}),
        ([1, 0, 0, True], {0: True, 1: False, 2: False, 3: True}),
        (ex.Bits(0b0010, 4), {0: False, 1: True, 2: False, 3: False}),
        ({3: False, 1: 1}, {3: False, 1: True}),
        ({}, {}),
    ],
)
def test_each_form_of_outputs_gives_its_channels_and_states(value, states):
    assert EX9060.check_outputs(value) == states


@pytest.mark.parametrize(
    ("model", "value", "error", "says"),
    [
        ("EX9060", 0x10, ValueError, "no output 4"),
        ("EX9060", -1, ValueError, "from 0 to 15"),
        ("EX9060", True, TypeError, "an integer"),
        ("EX9060", "0101", TypeError, "an integer"),
        ("EX9060", [True], ValueError, "4 outputs, not 1"),
        ("EX9060", {4: True}, ValueError, "from 0 to 3"),
        ("EX9060", {0: "off"}, TypeError, "True or False"),
        ("EX9051", {0: True}, ValueError, "no outputs"),
    ],
)
def test_outputs_that_do_not_fit_are_refused(model, value, error, says):
    with pytest.raises(error, match=says):
        ex.Model.named(model).check_outputs(value)
