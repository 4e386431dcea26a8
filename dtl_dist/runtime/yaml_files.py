"""Reading YAML files, and checking their keys before any work starts."""

import re
from collections.abc import Collection, Hashable, Mapping
from pathlib import Path
from typing import Any

import yaml

from dtl_dist.errors import InputError, TooLargeError, suggestion

MOST_BYTES = 1 << 20
MOST_DEPTH = 50
MOST_VALUES = 100_000
_TYPED = (":int", ":float", ":timestamp")
# What YAML 1.1 would take for a number in base 60 or 8, or for a date: a time limit, an account, a sheet's name.
_MEANT_AS_TEXT = re.compile(r"[-+]?[\d_]+:|[-+]?0[\d_]+$|\d{4}-\d\d?-\d")


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number and 2:00:00 as text, as YAML 1.2 does, and refuses a repeated key rather than lose one."""

    def __init__(self, text: str | bytes) -> None:
        super().__init__(text)
        self._depth = 0
        self._extents: dict[int, tuple[int, int]] = {}  # of each node, with aliases spelt out: its values and depth

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:  # the stubs' versions differ on it
        line = self.peek_event().start_mark.line + 1
        too_deep = TooLargeError(f"line {line}: values are nested deeper than the limit of {MOST_DEPTH}")
        is_alias = self.check_event(yaml.AliasEvent)
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise too_deep
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if not is_alias:
            children = [] if isinstance(node, yaml.ScalarNode) else node.value
            if isinstance(node, yaml.MappingNode):
                children = [child for pair in children for child in pair]
            extents = [self._extents[id(child)] for child in children]
            self._extents[id(node)] = 1 + sum(n for n, _ in extents), 1 + max((d for _, d in extents), default=0)
        if id(node) not in self._extents or self._extents[id(node)][1] > MOST_DEPTH:  # the first, if it holds itself
            raise too_deep
        if self._extents[id(node)][0] > MOST_VALUES:
            raise TooLargeError(f"line {line}: there are more values than the limit of {MOST_VALUES:,}")
        return node

    def construct_object(self, node: yaml.Node, deep: bool = False) -> object:
        if isinstance(node, yaml.ScalarNode) and node.tag.endswith(_TYPED) and _MEANT_AS_TEXT.match(node.value):
            return node.value
        return super().construct_object(node, deep)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, object]:
        keys = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in keys:
                    raise InputError(f"line {key.start_mark.line + 1}: the key {key.value!r} is repeated")
                keys.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def parse(text: str | bytes, where: object) -> Any:
    """Parse YAML within the limits. An error names ``where`` it is from."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:  # its own message would quote the line, which may hold a secret
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{where}, line {line}: this is not valid YAML: {error.problem}") from None
    except yaml.reader.ReaderError as error:
        raise InputError(f"{where} is not UTF-8 text, at position {error.position}; save it as UTF-8") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{where}, {error}") from None


def read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    if path.stat().st_size > MOST_BYTES:
        raise TooLargeError(f"{path} is larger than the limit of {MOST_BYTES >> 20} MiB for a YAML file")
    document = parse(path.read_bytes(), path)
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold keys and values")
    return document


def check_keys(section: object, where: str, known: Collection[str], required: Collection[str] = ()) -> None:
    """Raise if a section has a key that is not known, or lacks one that is required."""
    if not isinstance(section, Mapping):
        raise InputError(f"{where} must hold keys and values, not {section!r}")
    for key in section:
        if key not in known:
            raise InputError(f"{where} has the unknown key {key!r}; {suggestion(key, known)}")
    for key in required:
        if section.get(key) is None:
            raise InputError(f"{where} needs the key {key!r}")
