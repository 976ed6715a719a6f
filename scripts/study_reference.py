"""Write docs/study-file.md from the config classes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

import yaml

from scanpanel import limits
from scanpanel.config.messages import sections_in
from scanpanel.config.models import SPECS
from scanpanel.config.models.base import ModelSpec
from scanpanel.config.section import Section
from scanpanel.config.study import Study

PAGE = Path(__file__).parent.parent / "docs" / "study-file.md"
INTRODUCTION = """\
# The study file

Paths are relative to the file. An unknown or repeated key is an error. Labels need no quotes: `No`
and `007` stay text. `make docs` writes this page from the code.
"""


def tables(title: str, section: type[Section], seen: set, without: tuple = ()) -> Iterator[str]:
    seen.add(section)
    fields = {key: field for key, field in section.model_fields.items() if key not in without}
    yield f"\n## {title}\n\n| Key | Default | Meaning |\n|---|---|---|"
    for key, field in fields.items():
        default = "required" if field.is_required() else ""
        if (
            not default
            and field.default not in (None, {})
            and not isinstance(field.default, Section)
        ):
            default = f"`{yaml.safe_dump([field.default], default_flow_style=True).strip()[1:-1]}`"
        options = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        listed = f" One of {', '.join(f'`{o}`' for o in options)}." if len(options) > 1 else ""
        yield f"| `{key}` | {default} | {field.description}{listed} |"
    for key, field in fields.items():
        for inner in sections_in(field.annotation):
            if inner not in seen and key != "models":
                yield from tables(f"`{key}`", inner, seen)


def page() -> str:
    seen: set = set()
    lines = [*tables("Top level", Study, seen), *tables("Every model", ModelSpec, seen)]
    for kind, spec in SPECS.items():
        lines += tables(f"`type: {kind}`", spec, seen, tuple(ModelSpec.model_fields))
    lines.append("\n## Limits\n\n| On | At most |\n|---|---|")
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            lines.append(f"| {name.removeprefix('MAX_').lower().replace('_', ' ')} | {value:,} |")
    return INTRODUCTION + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
