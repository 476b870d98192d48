import asyncio
import contextlib
import subprocess

import pytest


@pytest.fixture
async def spawn():
    """Start a program that is killed when the test ends."""
    processes = []

    async def start(*command, stdout=subprocess.DEVNULL, **options):
        words = map(str, command)
        processes.append(await asyncio.create_subprocess_exec(*words, stdout=stdout, **options))
        return processes[-1]

    yield start
    for process in processes:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
