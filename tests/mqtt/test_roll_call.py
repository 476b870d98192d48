import attrs
import pytest

from ex9000_async.mqtt.roll_call import Call


def test_a_bridge_gives_way_only_to_a_live_one_that_came_first():
    old = Call(bridge="a", host="h", pid=1, started=1.0, heard="b")
    new = Call(bridge="b", host="h", pid=2, started=2.0, heard="a")
    assert (old.gives_way_to(new), new.gives_way_to(old)) == (False, True)
    assert old.gives_way_to(attrs.evolve(new, serving=True))
    assert not new.gives_way_to(attrs.evolve(old, heard=""))


@pytest.mark.parametrize("payload", [b"", b"[]", b"7", b"\xff", b"[" * 5000, b'{"bridge": 1}'])
def test_other_text_on_the_topic_is_no_call(payload):
    assert Call.read(payload) is None
