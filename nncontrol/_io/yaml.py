"""Configs in YAML 1.2, in which 1e-3 is a number and 010 is ten."""

import io
import os
import re
from collections.abc import Iterator
from typing import Any

from ruamel.yaml import YAML, Node, SafeConstructor, SafeRepresenter, ScalarNode
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from nncontrol._core.errors import InputError
from nncontrol._io.text import read_text

# An alias counts as all that it stands for, since whatever reads the value walks through that.
_MOST_BYTES, _MOST_VALUES, _MOST_DEPTH = 2_000_000, 50_000, 32
_TOO_DEEP = f"this is nested more than {_MOST_DEPTH} levels deep, or an alias is inside itself"
_TAG = "tag:yaml.org,2002:"
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}
# Pasted text has odd blanks. Those in quotes stay, and so does an indenting tab, of unknown width.
_BLANKS = re.compile(r"""(?m)("[^"\n]*"|'[^'\n]*'|^ *\t+(?= *[^\s#]))|[\t\xa0\u202f\u3000]""")
_HINTS = {
    "mapping values|<block end>": "Check the indentation, and quote text that holds ': '.",
    "escape": "Write a Windows path in single quotes, or with forward slashes.",
    r"'\\t'": "That is a tab, but YAML is indented with spaces only.",
}


class _Constructor(SafeConstructor):
    def text(self, node: ScalarNode) -> str | bool:
        if node.style is None and re.match(r"[“”„‘’‚«]|[−–]\.?\d", node.value):
            raise _refusal(f'{node.value} has a typographic quote or minus. Type " or -', node)
        return node.value if node.style else _SWITCHES.get(node.value.lower(), node.value)


class _Representer(SafeRepresenter):
    def text(self, text: str) -> ScalarNode:
        plain = text.isascii() and text.lower() not in _SWITCHES
        return self.represent_scalar(f"{_TAG}str", text, None if plain else '"')


_Constructor.add_constructor(f"{_TAG}str", _Constructor.text)
_Constructor.add_constructor(f"{_TAG}timestamp", _Constructor.text)
_Representer.add_representer(str, _Representer.text)


def read_yaml(path: str | os.PathLike) -> dict:
    """The mapping that a YAML file holds; an empty file gives an empty one."""
    if not isinstance(content := parse_yaml(read_text(path), path), dict | None):
        raise InputError(f"{path} must hold lines like `key: value`, with a space after the colon.")
    return content or {}


def parse_yaml(text: str, source: str | os.PathLike = "YAML") -> Any:
    """Any YAML value. `source` names the text in errors."""
    if len(text) > _MOST_BYTES:
        raise InputError(f"{source} is larger than 2 MB. Keep data in files of their own.")
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor, yaml.max_depth = _Constructor, _MOST_DEPTH + 1
    try:
        root = yaml.compose(_BLANKS.sub(lambda m: m[1] or " ", text.replace("\u200b", "")))
        size = 0
        for count, node in enumerate(_written_out(root) if root else (), 1):
            size += len(node.value) if isinstance(node, ScalarNode) else 0
            if count > _MOST_VALUES or size > _MOST_BYTES:
                raise _refusal("with aliases written out, this passes 50,000 values or 2 MB", node)
        return root and yaml.constructor.construct_document(root)
    except MarkedYAMLError as error:
        problem = _TOO_DEEP if isinstance(error, MaxDepthExceededError) else error.problem
        mark = error.problem_mark
        # An open bracket or quote is noticed long after the line that needs mending.
        if re.search("flow (sequence|mapping)|quoted scalar|simple key", error.context or ""):
            problem, mark = f"{error.context}, {problem}", error.context_mark
        hint = next((hint for key, hint in _HINTS.items() if re.search(key, problem)), "")
        raise InputError(f"{source}, line {mark.line + 1}: {problem}. {hint}".strip()) from None
    except (YAMLError, ValueError, TypeError, LookupError) as error:  # As for "!!float fast".
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}.") from None


def dump_yaml(value: Any) -> str:
    """Text from which `parse_yaml` gives `value` again."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer, yaml.default_flow_style, yaml.width = _Representer, False, _MOST_BYTES
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.dump(value, text := io.StringIO())
    return text.getvalue()


def _written_out(node: Node, depth: int = 0) -> Iterator[Node]:
    if depth > _MOST_DEPTH:
        raise _refusal(_TOO_DEEP, node)
    yield node
    for item in () if isinstance(node, ScalarNode) else node.value:
        for child in item if isinstance(item, tuple) else [item]:
            yield from _written_out(child, depth + 1)


def _refusal(problem: str, node: Node) -> MarkedYAMLError:
    return MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
