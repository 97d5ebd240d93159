"""The base of every model, and the one way to state a constraint for both pydantic and the API server."""

import ast
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, GetCoreSchemaHandler, GetJsonSchemaHandler, ValidationError, model_validator
from pydantic.alias_generators import to_camel
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, ErrorDetails, core_schema

from gbac.text import TEMPLATE, UNRENDERED, did_you_mean, printable

_CEL = "x-kubernetes-validations"
_FIELD_SETS: dict[frozenset[str], set[str]] = {}
_REMEDIES = {
    "missing": "is required; add it",
    "model_type": "must be a mapping of fields; check its indentation",
    "dict_type": "must be a mapping of fields; check its indentation",
    "list_type": "must be a list; put it in [brackets], even if it has one item",
    "string_type": "must be text; write one value, in quotes if it has punctuation",
    "string_unicode": "has half of a Unicode character; remove the lone \\u escape",
    "bool_type": "write true or false, without quotes",
    "int_type": "write a whole number, without quotes",
    "greater_than_equal": "is too small; write {ge} or more",
    "less_than_equal": "is too large; write {le} or less",
    "string_too_short": "is empty; write a value",
    "too_short": "is empty; add an item",
    "string_too_long": "is longer than {max_length} characters; shorten it",
    "too_long": "has more than {max_length} items; split it",
}


class Model(BaseModel):
    model_config: ClassVar[ConfigDict] = ConfigDict(
        alias_generator=to_camel,
        extra="forbid",
        frozen=True,
        strict=True,
        defer_build=True,
    )
    constraints: ClassVar[tuple["Must", ...]] = ()  # on the model as a whole

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        """The API server reads a null field as an absent one, but still refuses one that it does not know."""
        if not isinstance(data, dict) or None not in data.values():
            return data
        known = _fields_at(cls)
        return {key: value for key, value in data.items() if value is not None or key not in known}

    @model_validator(mode="after")
    def _meet_constraints(self) -> Self:
        for constraint in self.constraints:
            constraint.check(self)
        # Each instance would otherwise keep a set of its own, which is two fifths of its size.
        given = self.__pydantic_fields_set__
        object.__setattr__(self, "__pydantic_fields_set__", _FIELD_SETS.setdefault(frozenset(given), given))
        return self

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: CoreSchema, handler: GetJsonSchemaHandler) -> JsonSchemaValue:
        result = handler(schema)
        own = handler.resolve_ref_schema(result)
        if cls.constraints:
            own[_CEL] = [constraint.rule for constraint in cls.constraints]
        for name, text in _field_docstrings(cls):
            own["properties"][cls.model_fields[name].alias or name]["description"] = text
        return result


def _field_docstrings(model: type[Model]) -> Iterator[tuple[str, str]]:
    """Each field's name and docstring.

    pydantic can read these, but only on import, which would add a tenth of a second to every command.
    """
    for base in model.__mro__[: model.__mro__.index(Model)]:
        for pair in itertools.pairwise(ast.parse(inspect.getsource(base)).body[0].body):  # type: ignore[attr-defined]
            match pair:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                    yield name, text


@dataclass(frozen=True)
class Must:
    """A constraint for `Annotated` or `Model.constraints`: in Python, in CEL for the CRD, and their one remedy.

    Without `holds` it is the API server's alone, as for a rule about the previous value.
    """

    holds: Callable[[Any], object] | None
    cel: str
    message: str

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(self.check, handler(source))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> JsonSchemaValue:
        result = dict(handler(schema))
        return result | {_CEL: [*result.get(_CEL, []), self.rule]}

    @property
    def rule(self) -> dict[str, str]:
        return {"rule": self.cel, "message": self.message}

    def check(self, value: Any) -> Any:
        if self.holds and not self.holds(value):
            raise ValueError(self.message)
        return value


def faults(error: ValidationError, root: str = "", model: type[BaseModel] | None = None) -> list[str]:
    """One line for each fault: the field, then the remedy. Values are left out, as they may be long or secret.

    With the `model` that was validated, a misspelt field gets the right spelling.
    """
    lines = []
    for fault in error.errors():
        path = (part for part in fault["loc"] if part != "[key]")
        field = root + "".join(f"[{part}]" if isinstance(part, int) else f".{part[:320]}" for part in path)
        message = _remedy(fault, model)
        lines.append(printable(f"{field.lstrip('.')}: {message}" if field else message))
    return lines


def _remedy(fault: ErrorDetails, model: type[BaseModel] | None) -> str:
    value, limits = fault["input"], fault.get("ctx", {})
    match fault["type"]:
        case "extra_forbidden":
            close = model and did_you_mean(str(fault["loc"][-1]), _fields_at(model, fault["loc"][:-1]))
            return f"unknown field; check its spelling and indentation{f': {close}' if close else ''}"
        case "string_type" if isinstance(value, bool):
            return "must be text; put it in quotes, as a bare y, n, yes, no, on or off means true or false"
        case "string_type" if isinstance(value, int | float):
            return "must be text; put it in quotes"
        case "literal_error":
            choices = limits["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            message = f"unknown value; {did_you_mean(str(value), choices)}"
        case kind if kind in _REMEDIES:
            return _REMEDIES[kind].format_map(limits)
        case _:
            message = fault["msg"].removeprefix("Value error, ")
    texts = value.values() if isinstance(value, dict) else [value]
    template = any(isinstance(text, str) and TEMPLATE.search(text) for text in texts)
    return f"{message} (or {UNRENDERED})" if template else message


def _fields_at(model: type[BaseModel], path: Iterable[int | str] = ()) -> dict[str, Any]:
    """The fields, as manifests spell them, of the model that lies at this path within another, and their types."""
    fields = {field.alias or name: field.annotation for name, field in model.model_fields.items()}
    for key in path:
        if isinstance(key, int):  # a place in a list
            continue
        types = [fields[key]]  # grows as it goes, to look inside a list, a union or an Annotated
        for one in types:
            if isinstance(one, type) and issubclass(one, BaseModel):
                fields = _fields_at(one)
            types += get_args(one)
    return fields
