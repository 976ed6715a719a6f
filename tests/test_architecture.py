import re
import subprocess
import sys

from tests.studies import ROOT

LAYERS = [
    "config",
    "ingest",
    "prepare",
    "modelling",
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


def test_jax_is_set_up_wherever_it_is_imported_and_a_plain_logit_needs_none():
    root = ROOT / "pipeline"
    users = [
        ".".join(path.relative_to(root).with_suffix("").parts)
        for path in root.rglob("*.py")
        if re.search(r"^(import|from) jax", path.read_text(encoding="utf-8"), re.M)
    ]
    script = f"""
import sys
from scanpanel import Project
Project({str(ROOT / "tests/worked/weekly.yaml")!r}).fit("mnl")
assert "jax" not in sys.modules
for user in {users}:
    for name in [name for name in sys.modules if name.startswith("scanpanel")]:
        del sys.modules[name]
    jax = sys.modules.pop("jax", None)  # Else the package would set it up at once.
    import scanpanel.lazy_jax
    sys.modules.update({{"jax": jax}} if jax else {{}})
    __import__(user)
    assert "scanpanel.jax_setup" in sys.modules, user
"""
    subprocess.run([sys.executable, "-c", script], check=True)
