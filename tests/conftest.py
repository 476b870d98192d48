import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

pytest_plugins = ["pytester"]


def pytest_addoption(parser):
    add = parser.getgroup("contract", "contract tests on real modules").addoption
    add("--module", action="append", default=[], metavar="ADDRESS=MODEL", help="a module to test")
    add("--allow-writes", action="store_true", help="let tests move outputs and write EEPROM")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("EX9000_FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, but EX9000_FORBID_SKIPS is set: {report.longrepr}"
    return report


@pytest.fixture(params=["modbus", "dcon"])
def protocol(request):
    return request.param
