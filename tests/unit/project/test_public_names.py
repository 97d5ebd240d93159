"""A program that imports what a release offered goes on working, and no name becomes public by accident."""

import importlib
import inspect
import re
from collections import defaultdict
from pathlib import Path

import pytest

from tests.public_names import listed, members_of, names_in, parameters_of

RELEASED = defaultdict(dict)  # by module, each name with its parameters
for line in Path(__file__).with_name("released-names.txt").read_text().splitlines():
    module, name, parameters = re.fullmatch(r"(.*):([\w.]+)(.*)", line).groups()
    RELEASED[module][name] = parameters
LISTED = listed()


def signature(parameters):
    return inspect.signature(eval(f"lambda {parameters[1:-1]}: None"))


def breaks(released, present):
    """Whether some call that suited the released parameters fails with the present ones, or means something else."""
    old, new = signature(released).parameters.values(), signature(present)
    positional = [it.name for it in old if it.kind is it.POSITIONAL_OR_KEYWORD]
    named = {it.name: it.name for it in old if it.kind in (it.POSITIONAL_OR_KEYWORD, it.KEYWORD_ONLY)}
    required = {it.name: it.name for it in old if it.name in named and it.default is it.empty}
    variadic = {it.kind for it in old if it.name not in named}
    try:
        new.bind(**named)
        new.bind(**required)
        in_order = new.bind_partial(*positional).arguments
    except TypeError:
        return True
    return list(in_order) != positional or not variadic <= {it.kind for it in new.parameters.values()}


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        ("(a, b=..., c=..., *, d=...)", False),
        ("(a=..., b=...)", False),
        ("(a)", True),
        ("(a, b)", True),
        ("(a, renamed=...)", True),
        ("(a, c=..., b=...)", True),
        ("(a, *, b=...)", True),
        ("(a, b=..., *, c)", True),
    ],
)
def test_only_a_new_optional_parameter_is_no_break(present, broken):
    assert breaks("(a, b=...)", present) == broken


@pytest.mark.parametrize("module_name", RELEASED)
def test_every_released_name_works_with_its_arguments(module_name):
    module = importlib.import_module(module_name)
    for name, released in RELEASED[module_name].items():
        outer, _, member = name.partition(".")
        value = getattr(module, outer)
        if member:
            assert member in members_of(value), f"{name} is gone"
            value = getattr(value, member, None)
        if released:
            assert not breaks(released, parameters_of(value)), f"{name} was released with {released}"
        if released and hasattr(value, "_fields"):
            unpacked = [*value(*value._fields)]
            assert unpacked == list(signature(released).parameters)[: len(unpacked)], f"{name} unpacks to more"


@pytest.mark.parametrize("module_name", sorted({*RELEASED, *LISTED}))
def test_the_manual_says_of_each_name_in_a_public_module_whether_it_is_public(module_name):
    module, released = importlib.import_module(module_name), RELEASED.get(module_name, {}).keys()
    public, internal = LISTED[module_name]
    assert {name for name in released if "." not in name} <= public
    assert internal.isdisjoint({*public, *released})

    present = names_in(module) | {name for name in public if hasattr(module, name)}
    for name in present & public:
        value = getattr(module, name)
        if getattr(value, "__module__", None) == module_name:
            # A field of a custom resource is public in any case.
            present |= {f"{name}.{member}" for member in members_of(value) - set(getattr(value, "model_fields", ()))}
    unlisted, gone = sorted(present - public - internal - released), sorted((public | internal) - present)
    assert not unlisted, f"give {unlisted} a leading underscore, or list them in docs/reference/python.md"
    assert not gone, f"docs/reference/python.md lists {gone}, which the module lacks"
