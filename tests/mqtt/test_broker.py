import traceback

import pytest

from ex9000_async.mqtt.broker import locate


@pytest.mark.parametrize(
    ("url", "place", "user"),
    [
        ("mqtt://localhost", "mqtt://localhost:1883", None),
        ("MQTTS://a%20b@[::1]/", "mqtts://[::1]:8883", "a b"),
        ("mqtt://me@example.org@127.0.0.1:1884", "mqtt://127.0.0.1:1884", "me@example.org"),
    ],
)
def test_a_url_is_read(url, place, user):
    broker = locate(url, None, None)
    assert (str(broker), broker.user) == (place, user)


SECRET = "s3cret"


@pytest.mark.parametrize(
    ("url", "options", "cause"),
    [
        (f"mqtt://me:{SECRET}@localhost", {}, "must not hold a password"),
        (f"mqtt://me:1/{SECRET}#@localhost", {}, "must not hold a password"),
        (f"me:{SECRET}@localhost", {}, "must not hold a password"),
        (f"mqtt://me:{SECRET}", {}, "must be mqtt://"),
        (f"mqtt://localhost?password={SECRET}", {}, "must be mqtt://"),
        ("mqtt://localhost:65536", {}, "must be mqtt://"),
        ("ws://localhost", {}, "must be mqtt://"),
        ("mqtt://localhost", {"password": SECRET}, "needs a user name"),
        ("mqtt://me@localhost", {"password": SECRET.encode()}, "must be text"),
        ("mqtt://me@localhost", {"password": SECRET * 20_000}, "too long"),
        ("mqtt://localhost", {"ca_file": __file__}, "goes with mqtts"),
        ("mqtts://localhost", {"ca_file": __file__}, "no certificate"),
        ("mqtts://localhost", {"ca_file": ""}, "cannot read"),
    ],
)
def test_a_bad_option_is_named_and_the_password_is_not(url, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause) as caught:
        locate(url, options.get("password"), options.get("ca_file"))
    assert SECRET not in "".join(traceback.format_exception(caught.value))
