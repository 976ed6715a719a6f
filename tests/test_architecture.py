import re

from tests.studies import ROOT

LAYERS = [
    "config",
    "ingest",
    "prepare",
    "models",
    "estimate",
    "analyse",
    "synth",
    "report",
    "runner",
]


def test_imports_run_one_way():
    for position, layer in enumerate(LAYERS):
        for path in (ROOT / "pipeline" / "scanpanel" / layer).rglob("*.py"):
            imported = set(re.findall(r"from scanpanel\.(\w+)", path.read_text(encoding="utf-8")))
            assert not imported & set(LAYERS[position + 1 :]), path
