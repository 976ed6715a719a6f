"""The study file as a JSON Schema, for editors."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from scanpanel.config.models import SPECS
from scanpanel.config.section import Section
from scanpanel.config.study import Study
from scanpanel.config.versions import DEFAULTS

Schema = dict[str, Any]
NULL = {"type": "null"}


class AsWritten(GenerateJsonSchema):
    """Also describes the short forms, which validators expand before the types see them."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: Any) -> Schema:
        """A section's default would only repeat those of its keys."""
        if isinstance(schema.get("default"), Section) or schema.get("default") is None:
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)

    def function_before_schema(self, schema: Any) -> Schema:
        expanded = super().function_before_schema(schema)
        if expanded.get("type") == "string":  # A label, such as the brand 69.
            return expanded | {"type": ["string", "number"]}
        if expanded.get("type") == "array":  # One value stands for a list of one.
            return {"anyOf": [expanded["items"], expanded]}
        return expanded


def _reference(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _or_else(section: Schema, short_form: Schema) -> Schema:
    return {"anyOf": [short_form, section]}


def _model_by_type() -> Schema:
    """Branches on `type`, so that an editor reports the faults of that type alone."""
    return {
        "type": "object",
        "required": ["type"],
        "properties": {"type": {"enum": list(SPECS), "description": "The model family."}},
        "allOf": [
            {
                "if": {"properties": {"type": {"const": kind}}, "required": ["type"]},
                "then": _reference(spec.__name__),
            }
            for kind, spec in SPECS.items()
        ],
    }


def _tuples_in_draft_7(node: Any) -> Any:
    if isinstance(node, dict):
        return {k.replace("prefixItems", "items"): _tuples_in_draft_7(v) for k, v in node.items()}
    return [*map(_tuples_in_draft_7, node)] if isinstance(node, list) else node


def schema() -> Schema:
    """In draft 7, the one that every editor reads."""
    sections = models_json_schema(
        [(section, "validation") for section in (Study, *SPECS.values())],
        ref_template="#/definitions/{model}",
        schema_generator=AsWritten,
    )[1]["$defs"]
    study = sections.pop("Study")
    for key, field in Study.model_fields.items():
        # A section that is left empty is null.
        if isinstance(field.default, Section | dict):
            own = study["properties"][key]
            study["properties"][key] = {"description": field.description, "if": NULL, "else": own}
    for path in DEFAULTS:  # No one default is theirs.
        *parents, key = path.split(".")
        section = sections[parents[-1].capitalize()] if parents else study
        del section["properties"][key]["default"]
    sections["ModelSpec"] = _model_by_type()
    sections["Category"] = _or_else(sections["Category"], NULL)
    sections["RowRule"] = _or_else(sections["RowRule"], sections["RowRule"]["properties"]["keep"])
    for name in ("Source", "ChoiceSource"):
        sections[name] = _or_else(sections[name], sections[name]["properties"]["path"])
    return _tuples_in_draft_7(
        {"$schema": "http://json-schema.org/draft-07/schema#"}
        | study
        | {"title": "A scanpanel study", "definitions": sections}
    )


def schema_text() -> str:
    return json.dumps(schema(), indent=1, ensure_ascii=False) + "\n"
