"""Every study, command and link that the manual shows, short of running them."""

import itertools
import re
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator
from typer.main import get_command

from scanpanel import load_study
from scanpanel_cli.main import app
from scripts.study_schema import schema
from tests.docs.pages import DOCS, PAGES, SHELLS, blocks_in, blocks_of, prose_of
from tests.studies import ROOT

BASE = {
    "data": "{purchases: purchases.csv, products: products.csv}",
    "categories": "{ketchup: {}}",
}
CODE = {"python.md": ["python"], "your-own-model.md": ["python", "toml"]}
PROGRAM = get_command(app)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@each_page
def test_every_block_is_of_a_kind_that_is_tested(page):
    known = {"yaml", "text", *SHELLS, *CODE.get(page.name, ())}
    assert [str(block) for block in blocks_of(page) if block.language not in known] == []
    assert "```" not in prose_of(page)


@pytest.mark.parametrize("block", blocks_in("yaml"), ids=str)
def test_a_yaml_block_is_part_of_a_valid_study(block, tmp_path, example_installed):
    shown = yaml.safe_load(block.text)
    lacking = {key: text for key, text in BASE.items() if key not in shown}
    if "choices" in shown.get("data", ()):
        lacking = {}
    text = block.text + "".join(f"{key}: {value}\n" for key, value in lacking.items())
    (tmp_path / "study.yaml").write_text(text, encoding="utf-8")
    assert shown.keys() <= load_study(tmp_path / "study.yaml").model_fields_set
    built_in = text.replace("type: reference_price", "type: mnl")  # The schema has only those.
    Draft7Validator(schema()).validate(as_an_editor_reads(built_in))


def test_the_worked_example_of_a_model_is_the_one_that_the_tests_fit():
    page, package = DOCS / "your-own-model.md", ROOT / "examples" / "reference_price"
    _, model, entry_point = (b.text for b in blocks_of(page) if b.language in CODE[page.name])
    assert model == (package / "reference_price.py").read_text(encoding="utf-8")
    assert entry_point in (package / "pyproject.toml").read_text(encoding="utf-8")


def as_an_editor_reads(text):
    """In YAML 1.2 a date is text."""
    return yaml.safe_load(re.sub(r"(?<=[\s\[])\d{4}-\d\d-\d\d(?=[\s,\]])", r'"\g<0>"', text))


def commands_of(page):
    """Those of its shell blocks, and those that its sentences quote."""
    fenced = [w for b in blocks_of(page) if b.language in SHELLS for w in b.commands()]
    quoted = re.findall(r"`((?:scanpanel|make|python) [^`]+)`", prose_of(page))
    return fenced + [text.split() for text in quoted]


def arguments_to(program):
    """Wherever it stands in a line, such as after `srun` or a crontab's times."""
    return [
        pytest.param(
            list(itertools.takewhile(lambda w: not re.match(r"\d?[|&;<>]", w), words[at + 1 :])),
            id=f"{page.name}: {' '.join(words[at:])}",
        )
        for page in PAGES
        for words in commands_of(page)
        for at, word in enumerate(words[:-1])
        if Path(word).name == program and "pip" not in words
    ]


@pytest.mark.parametrize("arguments", arguments_to("scanpanel"))
def test_a_command_is_one_that_the_parser_takes(arguments):
    name, *rest = arguments
    if name.startswith("--"):
        assert name in [*options_of(PROGRAM), "--help"]
    elif name != "COMMAND":
        # A sentence may name a command without its study.
        parsed = PROGRAM.commands[name].make_context(name, rest or ["study.yaml"]).params
        study = str(parsed.get("study", ""))
        assert not study.startswith("configs/") or load_study(ROOT / study, parsed["overrides"])


@pytest.mark.parametrize("arguments", arguments_to("make"))
def test_a_make_target_exists(arguments):
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert {word for word in arguments if "=" not in word} <= set(targets)


def options_of(command):
    return [name for option in command.params for name in option.opts if name.startswith("--")]


def test_the_commands_page_has_every_command_and_option_and_no_other():
    text = prose_of(DOCS / "commands.md")
    assert [name for name in PROGRAM.commands if f"`{name}`" not in text] == []
    options = {name for c in (PROGRAM, *PROGRAM.commands.values()) for name in options_of(c)}
    assert set(re.findall(r"--[a-z][a-z-]+", text)) == options | {"--help"}


def anchors_of(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []


@each_page
def test_the_source_files_that_a_page_names_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = re.findall(r"`((?:\w+/)*\w+\.py|configs/\w+\.yaml)`", text)
    paths += [f"{name.replace('.', '/')}.py" for name in re.findall(r"-m (\w+\.[\w.]*\w)", text)]
    folders = (ROOT, ROOT / "pipeline" / "scanpanel")
    assert [path for path in paths if not any((f / path).exists() for f in folders)] == []
