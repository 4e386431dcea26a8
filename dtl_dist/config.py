"""Reading YAML files, and checking their keys before any work starts."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import yaml

from dtl_dist.errors import InputError, suggestion


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as YAML 1.2 does, and refuses a repeated key rather than lose one."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for i, (key, _) in enumerate(node.value):
            if key.value in keys[:i]:
                raise InputError(f"line {key.start_mark.line + 1}: the key {key.value!r} is repeated")
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def parse(text: str | bytes, where: object) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:  # its own message would quote the line, which may hold a secret
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{where}, line {line}: this is not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, InputError) as error:
        raise InputError(f"{where}, {error}") from None


def read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    document = parse(path.read_bytes(), path)
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold keys and values")
    return document


def check_keys(section: Any, where: str, known: Collection[str], required: Collection[str] = ()) -> None:
    if not isinstance(section, Mapping):
        raise InputError(f"{where} must hold keys and values, not {section!r}")
    for key in section:
        if key not in known:
            raise InputError(f"{where} has the unknown key {key!r}; {suggestion(key, known)}")
    for key in required:
        if section.get(key) is None:
            raise InputError(f"{where} needs the key {key!r}")
