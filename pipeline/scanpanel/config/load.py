"""From a file and its overrides to a validated study."""

import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from scanpanel.config.characters import causes_of_failure, possible_misreadings
from scanpanel.config.messages import explain
from scanpanel.config.study import KeyPath, Study, locate
from scanpanel.config.yaml_text import parse_yaml
from scanpanel.encodings import decode_unicode
from scanpanel.errors import ConfigError
from scanpanel.limits import MAX_STUDY_BYTES

# The keys under these are parameter names, whose dots don't nest.
_BY_PARAMETER = ("fixed", "start", "bounds", "random")

log = logging.getLogger("scanpanel")


def load_study(path: str | Path, overrides: Sequence[str] = ()) -> Study:
    """Read a study file. Each override is `key.path=value`, with the value in YAML."""
    path = Path(path)
    text = _read_text(path)

    @cache
    def problems(variant: str) -> Sequence[str]:
        try:
            _study_in(variant, path, overrides)
        except ConfigError as error:
            return error.problems
        return ()

    try:
        study = _study_in(text, path, overrides)
    except ConfigError:
        if causes := causes_of_failure(text, str(path), problems):
            raise ConfigError(*causes) from None
        raise
    for warning in possible_misreadings(text, str(path)):
        log.warning("%s", warning)
    return study


def _study_in(text: str, path: Path, overrides: Sequence[str]) -> Study:
    document, lines = parse_yaml(text, str(path))
    if not isinstance(document, dict):
        raise ConfigError(f"{path}: a study is a mapping of keys. `scanpanel init` writes one.")
    for override in overrides:
        _override(document, override)
    return study_from(document, path, lines)


def study_from(
    document: dict[str, Any], path: Path, lines: dict[KeyPath, int] | None = None
) -> Study:
    """Return the validated study, as if the document had been read from `path`.

    `lines` has the line of each key, for messages.
    """
    lines = lines or {}
    try:
        # A section left empty in YAML is null; it means the same as leaving it out.
        study = Study.model_validate(
            {k: v for k, v in document.items() if v is not None or k not in Study.model_fields}
        )
        problems = list(study.inconsistencies())
    except ValidationError as error:
        problems = explain(error, document)
    if problems:
        raise ConfigError(*(f"{locate(path, lines, keys)}: {text}" for keys, text in problems))
    study._path, study._lines = path, lines
    return study


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_STUDY_BYTES + 1)
    except OSError as error:
        raise ConfigError(
            f"{path}: {error.strerror}. Give the path of a study file; `scanpanel init` writes one."
        ) from None
    if len(content) > MAX_STUDY_BYTES:
        raise ConfigError(f"{path}: a study file may have {MAX_STUDY_BYTES:,} bytes. Is it one?")
    try:
        return decode_unicode(content)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None


def _override(document: dict[str, Any], override: str) -> None:
    """Apply one `key.path=value` to the document, in place."""
    key, equals, text = override.partition("=")
    if not (key and equals):
        raise ConfigError(f"--set {override}: write it as key.path=value.")
    keys = key.strip().split(".")
    if keys[0] == "models" and len(keys) > 3 and keys[2] in _BY_PARAMETER:
        keys[3:] = [".".join(keys[3:])]
    section = document
    for name in keys[:-1]:
        current = section.get(name)
        if not isinstance(current, dict):
            is_bare_path = section is document.get("data") and current is not None
            section[name] = {"path": current} if is_bare_path else {}
        section = section[name]
    section[keys[-1]] = parse_yaml(text, f"--set {key}")[0]
