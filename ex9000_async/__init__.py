"""Asyncio driver for ExpertDAQ EX9000 digital I/O modules."""
