"""Every class has a docstring, and so has every function and member without a leading `_`."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import ex9000_async as ex

PACKAGE = Path(ex.__file__).parent


def functions_in(scope):
    """Those of a module or a class, also under an `if`, but none inside another function."""
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield node
        elif not isinstance(node, ast.ClassDef):
            yield from functions_in(node)


def undocumented_functions(scope):
    """A property's setter and a function's overloads share the docstring of their name."""
    functions = [node for node in functions_in(scope) if node.name[0] != "_"]
    return {f.name for f in functions} - {f.name for f in functions if ast.get_docstring(f)}


def undocumented(source, namespace):
    """The names that lack a docstring. A method may inherit one, as `help()` then shows that."""
    tree = ast.parse(source)
    names = undocumented_functions(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            if not ast.get_docstring(node):
                names.add(node.name)
            bases = getattr(namespace.get(node.name), "__mro__", ())[1:]
            for name in undocumented_functions(node):
                if not any(name in vars(b) and inspect.getdoc(vars(b)[name]) for b in bases):
                    names.add(f"{node.name}.{name}")
    return sorted(names)


def test_nothing_lacks_a_docstring():
    missing = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        name = name.removesuffix(".__init__")
        source = path.read_text(encoding="utf-8")
        # Only inherited docstrings need the import, which may want an extra that is not installed.
        if undocumented(source, {}):
            missing[name] = undocumented(source, vars(importlib.import_module(name)))
    assert {name: names for name, names in missing.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ("async def bare(): ...\ndef _private(): ...", ["bare"]),
        ("if True:\n def bare(): ...", ["bare"]),
        ("class _Private: ...", ["_Private"]),
        ("class A:\n 'A.'\n @property\n def bare(self): ...", ["A.bare"]),
        ("class A(list):\n 'A.'\n def append(self): ...\n def bare(self): ...", ["A.bare"]),
    ],
)
def test_a_missing_docstring_is_found(source, names):
    exec(source, namespace := {})
    assert undocumented(source, namespace) == names
