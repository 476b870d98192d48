from ex9000_async.mqtt.outbox import MOST_WAITING, Outbox


def test_a_long_outage_leaves_one_state_and_a_bounded_number_of_events():
    class Connection(list):
        has_room = True

        def publish(self, message, confirmed):
            self.append(message)

    outbox = Outbox()
    for number in range(2 * MOST_WAITING):
        outbox.keep("state", str(number))
        outbox.send("events", str(number))
    outbox.attach(sent := Connection([("", b"", False)]))
    outbox.publish_all(last="state")
    assert [payload for topic, payload, _ in sent if topic == "state"] == [b"19999"]
    assert sum(topic == "events" for topic, _, _ in sent) == MOST_WAITING
