"""YAML as people write it."""

import math
import re
from typing import Any

import yaml

from pcdask._errors import PcdaskError, unknown
from pcdask._files import limits
from pcdask._files.location import Location, redact
from pcdask._files.text import read_text


class _Loader(yaml.SafeLoader):
    """Refuses repeated keys, and keeps 04:00:00, 1000:30 and 0100 from becoming base 60 or 8."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_scalar(self, node: Any) -> Any:
        if "\ufffd" in node.value:  # in a comment, a legacy code page does no harm
            raise yaml.MarkedYAMLError(problem="it is not UTF-8", problem_mark=node.start_mark)
        return super().construct_scalar(node)

    def construct_number(self, node: Any) -> Any:
        if ":" in node.value or re.fullmatch(r"[-+]?0\d+", node.value):
            return node.value
        return (
            self.construct_yaml_int(node)
            if node.tag.endswith("int")
            else self.construct_yaml_float(node)
        )


for _tag in ("int", "float"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def read_yaml(location: Location) -> dict[str, Any]:
    lines = read_text(location, limits.YAML_BYTES, guess=False).split("\n")
    text = "\n".join(line.rstrip(" \t") for line in lines)
    try:
        _check_size(location, text)
        document = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = str(getattr(error, "problem", error))
        fix = "Correct it."
        if "escape" in problem + str(error) or "hexadecimal" in problem:
            fix = "Put Windows paths in single quotes, or use forward slashes."
        elif "UTF-8" in problem or isinstance(error, yaml.reader.ReaderError):
            fix = "Save it as UTF-8 text."
        elif "\\t" in problem:
            fix = "Indent with spaces, not tabs."
        where = f", line {mark.line + 1}," if mark else ""
        raise PcdaskError(
            f"{location}{where} is not valid YAML: {redact(problem)}. {fix}"
        ) from None
    except PcdaskError:
        raise
    except (ValueError, TypeError, KeyError, IndexError) as error:  # of a tag such as !!int
        raise PcdaskError(
            f"{location} is not valid YAML: {redact(str(error))[:100]}. Correct it."
        ) from None
    return mapping(str(location), document)


def _check_size(location: Location, text: str) -> None:
    """Before anything is built, since a few nested aliases stand for millions of values."""
    sizes: dict[str | None, float] = {}  # of what each anchor stands for
    opened: list[tuple[str | None, float]] = []
    count = 0.0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            count += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = math.inf  # if it is named inside itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            count += 1
            sizes[anchor] = count - before
        elif isinstance(event, yaml.ScalarEvent):
            count += 1
        if len(opened) > limits.YAML_DEPTH:
            raise PcdaskError(
                f"{location} is nested more than {limits.YAML_DEPTH} deep. Check its brackets."
            )
        if count > limits.YAML_VALUES:
            raise PcdaskError(
                f"{location} has over {limits.YAML_VALUES} values, with its aliases written out. "
                "Use fewer."
            )


def mapping(label: str, value: Any, keys: Any = None) -> dict[str, Any]:
    """`value` as a mapping, with none but `keys`."""
    if not isinstance(value, dict):
        raise PcdaskError(
            f"{label} must hold `key: value` lines, not "
            f"{'nothing' if value is None else type(value).__name__}."
        )
    for key in value:
        if keys is not None and key not in keys:
            raise unknown(f"key in {label}:", key, keys)
    return {"null" if key is None else str(key): item for key, item in value.items()}
