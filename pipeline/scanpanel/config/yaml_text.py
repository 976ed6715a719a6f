"""YAML as plain data, with the line of every key.

Every scalar but null stays text until the study's types say what it is, so that a brand may be
called `No` or `007`, and `1e-3` is a number where one is wanted.
"""

from dataclasses import dataclass, field
from typing import Any

import yaml

from scanpanel.config.study import KeyPath
from scanpanel.errors import ConfigError
from scanpanel.limits import MAX_STUDY_DEPTH, MAX_STUDY_VALUES

_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"


def parse_yaml(text: str, source: str) -> tuple[Any, dict[KeyPath, int]]:
    """Return the document, and the line of each key path. `source` names the text in messages."""
    reader = _Reader(source)
    try:
        node = yaml.compose(text, yaml.SafeLoader)
    except RecursionError:
        raise reader.too_deep() from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark else source
        problem = getattr(error, "problem", None) or getattr(error, "reason", "")
        fix = "Check the indentation, brackets and quotes."
        if "escape" in problem:
            fix = "In double quotes a backslash is special: write a path with `/`."
        raise ConfigError(f"{place}: this is not valid YAML ({problem}). {fix}") from None
    return (None if node is None else reader.value(node, ())), reader.lines


@dataclass
class _Reader:
    source: str
    lines: dict[KeyPath, int] = field(default_factory=dict)
    values: int = 0

    def too_deep(self) -> ConfigError:
        return ConfigError(
            f"{self.source}: it is nested more than {MAX_STUDY_DEPTH} deep, or an alias refers "
            "to itself. Flatten it."
        )

    def value(self, node: yaml.Node, path: KeyPath, depth: int = 0) -> Any:
        self.values += 1
        if depth > MAX_STUDY_DEPTH:
            raise self.too_deep()
        if self.values > MAX_STUDY_VALUES:
            raise ConfigError(
                f"{self.source}: it has more than {MAX_STUDY_VALUES:,} values once its aliases "
                "are expanded. Split the study."
            )
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag == _NULL else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*path, k), depth + 1) for k, item in enumerate(node.value)]
        return self._mapping(node, path, depth + 1)

    def _mapping(self, node: yaml.Node, path: KeyPath, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        written: dict[str, Any] = {}
        for key, item in node.value:
            line = key.start_mark.line + 1
            place = f"{self.source}, line {line}"
            if key.tag == _MERGE:
                for other in item.value if isinstance(item, yaml.SequenceNode) else [item]:
                    if not isinstance(other, yaml.MappingNode):
                        raise ConfigError(f"{place}: `<<` takes a mapping. Point it at one.")
                    merged = self.value(other, path, depth) | merged
            elif not isinstance(key, yaml.ScalarNode):
                raise ConfigError(f"{place}: a key must be plain text. Put it in quotes.")
            elif key.value in written:
                raise ConfigError(f"{place}: the key '{key.value}' is given twice. Remove one.")
            else:
                self.lines[(*path, key.value)] = line
                written[key.value] = self.value(item, (*path, key.value), depth)
        return merged | written
