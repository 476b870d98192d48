"""Somebody else's project, with this package installed beside releases too old for its plugin.

`nox -s old_pytest` installs such releases, and runs this module.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = """
def test_passes(): assert 1 + 1 == 2
def test_fails(): assert 1 + 1 == 3
def test_line(ex9000_line): assert ex9000_line.add(1, "EX9060").outputs == 0
def test_bus(ex9000_bus): assert ex9000_bus
def test_device(ex9000_device): assert ex9000_device
"""


def check(folder, *options):
    """The project's own tests end as they would without us, and ours say what to upgrade."""
    (folder / "test_theirs.py").write_text(PROJECT)
    command = [sys.executable, "-m", "pytest", "-Werror", *options]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
    output = result.stdout + result.stderr
    assert "1 failed, 2 passed, 2 errors" in output, output
    assert 'pip install --upgrade "pytest>=8.4" "pytest-asyncio>=1.1"' in output, output
    return output


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        check(Path(folder))
    print("The plugin stayed out of the way, and its fixtures said what to upgrade.")
