"""Chooses the modules for the contract tests: every simulated one, or the user's real ones."""

import pytest

import ex9000_async as ex
from tests.helpers import virtual_time

FORMS = [{"protocol": "modbus"}, {"protocol": "dcon"}, {"protocol": "dcon", "checksum": True}]


def pytest_generate_tests(metafunc):
    if not metafunc.config.getoption("ex9000_port"):
        modules = [
            (0x1A, model.name, form)
            for model in ex.MODELS
            for form in FORMS
            if model.modbus or form["protocol"] == "dcon"
        ]
    elif named := [text.partition("=") for text in metafunc.config.getoption("module")]:
        modules = [
            (int(address, 16 if "x" in address else 10), model, {}) for address, _, model in named
        ]
    else:
        pytest.exit("name your module, such as --module 1=EX9060", pytest.ExitCode.USAGE_ERROR)
    marks = {mark.name for mark in metafunc.definition.iter_markers()}
    modules = [
        (address, model, form)
        for address, model, form in modules
        if all(getattr(ex.Model.named(model), side) for side in marks & {"inputs", "outputs"})
    ]
    ids = ["-".join([model, *map(str, form.values())]) for _, model, form in modules]
    metafunc.parametrize("device", modules, ids=ids, indirect=True)


@pytest.fixture
async def device(request, ex9000_device):
    real, allowed = map(request.config.getoption, ("ex9000_port", "allow_writes"))
    if real and not allowed and request.node.get_closest_marker("writes"):
        pytest.skip("it moves outputs or changes the module; --allow-writes runs it")
    address, model, form = request.param
    return await ex9000_device(address, model, **form)


@pytest.hookimpl(tryfirst=True)
def pytest_itemcollected(item):
    if not item.config.getoption("ex9000_port"):
        item.add_marker(virtual_time)
