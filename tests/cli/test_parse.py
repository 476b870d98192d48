import pytest

from ex9000_async.cli import parse


def outputs(text):
    return parse.outputs(text.split())


@pytest.mark.parametrize(
    ("read", "spellings", "value"),
    [
        (parse.address, ["10", "0x0A", "0A", "0a", "0XA", " 010 "], 10),
        (parse.address, ["0B"], 11),
        (parse.addresses, ["1-3,20", "1-0x03, 0x14", "1,2,3,2,20"], [1, 2, 3, 20]),
        (parse.switch, ["on", "ON", "1", "true", "True"], True),
        (parse.switch, ["off", "OFF", "0", "false"], False),
        (parse.baudrate, ["19200", "19.2k", "19.2K", "19,200"], 19200),
        (parse.seconds, ["0.5", ".5s", "500ms"], 0.5),
        (outputs, ["0=on 2=off", "0=1,2=FALSE", "0 = ON 2 = 0"], {0: True, 2: False}),
        (outputs, ["10", "0x0A", "0A", "0b1010", "mask=10"], 10),
        (outputs, ["all=off"], False),
    ],
)
def test_input_is_taken_as_people_type_it(read, spellings, value):
    assert [read(text) for text in spellings] == [value] * len(spellings)


@pytest.mark.parametrize(
    ("read", "texts"),
    [
        (parse.address, ["", "256", "-1", "1.5", "0x", "1_0", "one"]),
        (parse.addresses, ["3-1", "1,,2", "1-", "1-2-3"]),
        (parse.switch, ["", "2", "toggle"]),
        (parse.baudrate, ["9601", "k", "fast"]),
        (parse.seconds, ["0", "-1", "nan", "1h"]),
        (outputs, ["", "0 on", "on", "0=on 0=off", "0101", "1010", "011", "0=on 5", "=on", "0="]),
    ],
)
def test_what_is_unclear_is_refused(read, texts):
    for text in texts:
        with pytest.raises(ValueError, match=r"not|twice|ambiguous|backwards"):
            read(text)
