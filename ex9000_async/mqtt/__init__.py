"""A panel on an MQTT broker."""
