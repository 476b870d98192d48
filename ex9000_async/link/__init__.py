"""Bytes and wire time: the ports, and the timer that keeps the gap between frames."""
