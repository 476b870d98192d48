"""Checks that the file's rules can be kept. Any key may be absent, having been wrong."""

import graphlib
from collections import Counter
from collections.abc import Collection, Iterable

from .mistakes import Mistakes, key_of, shown, suggest
from .wiring import Draft


def check_rules(draft: Draft, mistakes: Mistakes) -> None:
    """Note the mistakes in `requires`, `safe` and the interlocks."""
    switches = draft.inputs | draft.outputs
    for name, output in draft.outputs.items():
        key = key_of("outputs", name, "requires")
        _check_names(key, output.get("requires", ()), switches, "input or output", mistakes)
        if output.get("safe"):
            _check_safe(name, draft, mistakes)
    for key, interlock in draft.interlocks.items():
        if "outputs" in interlock:
            names = interlock["outputs"]
            _check_names(f"{key}.outputs", names, draft.outputs, "output", mistakes)
            if len(names) < 2:
                mistakes.add(f"{key}.outputs", "an interlock needs two outputs or more. Add one")
            _check_safe_partners(key, _members(key, draft), draft, mistakes)
    _check_chains(draft, mistakes)


def _members(interlock: str, draft: Draft) -> list[str]:
    names = dict.fromkeys(draft.interlocks[interlock].get("outputs", ()))
    return [name for name in names if name in draft.outputs]


def _check_names(
    key: str, names: Iterable[str], known: Collection[str], kind: str, mistakes: Mistakes
) -> None:
    for name, count in Counter(names).items():
        if name not in known:
            mistakes.add(key, f"no {kind} is called {shown(name)}. {suggest(name, known)}")
        elif count > 1:
            mistakes.add(key, f"{shown(name)} is named twice. Remove one")


def _check_safe(name: str, draft: Draft, mistakes: Mistakes) -> None:
    key, output = key_of("outputs", name, "safe"), draft.outputs[name]
    if draft.modules.get(output.get("module", ""), {}).get("watchdog", 0) is None:
        text = f"only a watchdog applies safe values. Give module {shown(output['module'])} one"
        mistakes.add(key, text)
    for rule in ("requires", "max_on"):
        if output.get(rule):
            text = f"a trip would hold this output on, whatever {rule} says. Remove one of the two"
            mistakes.add(key, text)


def _check_safe_partners(key: str, names: list[str], draft: Draft, mistakes: Mistakes) -> None:
    safe = [name for name in names if draft.outputs[name].get("safe")]
    if len(safe) > 1:
        mistakes.add(
            key,
            f"a trip would switch {shown(safe[0])} and {shown(safe[1])} on together. "
            "Keep safe = true on one of them at most",
        )
    elif safe and (module := draft.outputs[safe[0]].get("module")):
        apart = [name for name in names if draft.outputs[name].get("module", module) != module]
        if apart:
            mistakes.add(
                key,
                f"a trip of module {shown(module)} would switch {shown(safe[0])} on while "
                f"{shown(apart[0])} stays on. Remove safe = true, or wire both to one module",
            )


def _check_chains(draft: Draft, mistakes: Mistakes) -> None:
    """Find the outputs that could never go on: in a cycle, or needing two of an interlock."""
    needs = {
        name: [each for each in output.get("requires", ()) if each in draft.outputs]
        for name, output in draft.outputs.items()
    }
    while True:
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
            break
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            text = f"this is a cycle: {' requires '.join(map(key_of, cycle))}. Remove one link"
            mistakes.add(key_of("outputs", cycle[0], "requires"), text)
            needs[cycle[0]] = [each for each in needs[cycle[0]] if each != cycle[1]]
    # Sets of outputs are masks here, which keeps a long chain quick.
    bits = {name: 1 << number for number, name in enumerate(order)}
    locks = {key: sum(bits[name] for name in _members(key, draft)) for key in draft.interlocks}
    on_together = dict(bits)
    for name in filter(needs.get, order):
        for each in needs[name]:
            on_together[name] |= on_together[each]
        for key, lock in locks.items():
            if (on_together[name] & lock).bit_count() > 1:
                pair = [each for each in order if bits[each] & lock & on_together[name]]
                mistakes.add(
                    key_of("outputs", name, "requires"),
                    f"it could never go on, as {shown(pair[0])} and {shown(pair[1])} would be on "
                    f"together, which {key} forbids. Remove one of the rules",
                )
