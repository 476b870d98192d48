"""Reads a panel file, and finds all of its mistakes without opening a port."""
