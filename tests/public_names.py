"""The names that the three importable packages offer. Run it at a release, to record them:

python -m tests.public_names > tests/unit/project/released-names.txt
"""

import ast
import functools
import importlib
import inspect
import re
from pathlib import Path

from pydantic import BaseModel

PAGE = Path(__file__).parents[1] / "docs/reference/python.md"


@functools.cache
def _statements(module_name):
    return ast.parse(inspect.getsource(importlib.import_module(module_name))).body


def names_in(module):
    """The names without a leading underscore that a module defines, or passes on with `import name as name`."""
    names = set()
    for node in _statements(module.__name__):
        match node:
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                names.add(node.name)
            case ast.Assign() | ast.AnnAssign():
                targets = node.targets if isinstance(node, ast.Assign) else [node.target]
                names.update(it.id for target in targets for it in ast.walk(target) if isinstance(it, ast.Name))
            case ast.ImportFrom():
                names.update(alias.name for alias in node.names if alias.asname == alias.name)
    return {name for name in names if not name.startswith("_")}


def members_of(value):
    """A class's fields, methods and attributes, with those that it inherits from another class of ours."""
    if not inspect.isclass(value):
        return set()
    names = set()
    for cls in value.__mro__:
        if cls.__module__.startswith("gbac."):
            names.update(vars(cls), inspect.get_annotations(cls), _set_on_self(cls))
    return {name for name in names if not name.startswith(("_", "model_"))}


def _set_on_self(cls):
    (definition,) = (it for it in _statements(cls.__module__) if getattr(it, "name", None) == cls.__name__)
    for node in ast.walk(definition):
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                yield node.attr


def parameters_of(value):
    """Those of a function or class of ours, as a `lambda` would spell them, with `...` for each default."""
    if not (callable(value) and getattr(value, "__module__", "").startswith("gbac.")):
        return None
    if inspect.isclass(value) and issubclass(value, Exception | BaseModel):
        return None  # a model's are its fields
    plain = [
        it.replace(annotation=it.empty, default=it.empty if it.default is it.empty else ...)
        for it in inspect.signature(value).parameters.values()
    ]
    return str(inspect.Signature(plain)).replace("Ellipsis", "...")


def listed():
    """The page's table: for each module, the names that it calls public and those that it calls internal."""
    table = {}
    for module, *cells in re.findall(r"^\| `(gbac\.\w+\.\w+)` \|(.*)\|(.*)\|$", PAGE.read_text(), re.MULTILINE):
        table[module] = tuple(set(re.findall(r"`([\w.]+)`", cell)) for cell in cells)
    return table


def lines_for(module, public, internal):
    for name in sorted(name for name in public if "." not in name):
        value = getattr(module, name)
        yield f"{module.__name__}:{name}{parameters_of(value) or ''}"
        for member in sorted(members_of(value)):
            if f"{name}.{member}" not in internal:
                yield f"{module.__name__}:{name}.{member}{parameters_of(getattr(value, member, None)) or ''}"


if __name__ == "__main__":
    for module_name, names in listed().items():
        print(*lines_for(importlib.import_module(module_name), *names), sep="\n")
