import math

from ex9000_async.mqtt.echoes import Echoes


def steady(echoes, *times):
    for time in times:
        echoes.returned(echoes.send(time), time)


def test_a_command_is_no_older_than_the_echo_before_it():
    echoes = Echoes(0)
    steady(echoes, 0, 0.5)
    assert echoes.earliest_origin == -math.inf
    steady(echoes, 1)
    echoes.returned(echoes.send(1.5), 2.9)
    assert echoes.earliest_origin == 1.5


def test_after_a_freeze_the_newest_echo_does_not_vouch_for_what_follows_it():
    echoes = Echoes(0)
    steady(echoes, 0, 0.5, 1)
    for number in [echoes.send(half / 2) for half in range(3, 11)]:
        echoes.returned(number, 5)
    assert echoes.earliest_origin == -math.inf
    steady(echoes, 5.5, 6)
    assert echoes.earliest_origin == 6
