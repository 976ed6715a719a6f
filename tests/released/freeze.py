"""Keep what this release offers and stores, for later ones to be tested against.

Run `python -m tests.released.freeze` once for each release, and commit its two files.
"""

import contextlib
import dataclasses
import inspect
import json
import shutil
import tempfile
from pathlib import Path

import typer

import scanpanel
from scanpanel.config.messages import sections_in
from scanpanel.config.models import SPECS
from scanpanel_cli.main import app
from tests.analyse.fits import PROBITS
from tests.runner.runs import MIXED, PLAIN, PROBIT, new_study
from tests.studies import worked_document

RELEASED = Path(__file__).parent
ANSWERED = ["plain", "larger"]


def contract() -> set[str]:
    """Every command and option, key of the study file, and public Python name and argument."""
    commands = typer.main.get_command(app).commands
    names = {
        f"scanpanel {n} {o}" for n, own in commands.items() for p in own.params for o in p.opts
    }
    for prefix, section in {"study": scanpanel.Study, **SPECS}.items():
        names |= set(_keys(section, f"{prefix}: "))
    for name in scanpanel.__all__:
        members = {name: (exported := getattr(scanpanel, name))}
        if exported is scanpanel.Project or dataclasses.is_dataclass(exported):
            own = {*dir(exported), *getattr(exported, "__dataclass_fields__", ())}
            members |= {f"{name}.{n}": getattr(exported, n, None) for n in own if n[0] != "_"}
        for label, member in members.items():
            is_called = inspect.isroutine(member) or member is scanpanel.Project
            arguments = inspect.signature(member).parameters if is_called else ()
            names |= {label, *(f"{label}({own})" for own in arguments if own != "self")}
    return names


def _keys(section, prefix):
    for key, field in section.model_fields.items():
        yield prefix + key
        for inner in sections_in(field.annotation):
            yield from _keys(inner, f"{prefix}{key}.")


def _study(folder: Path) -> Path:
    """A model of every type, and of every kind of heterogeneity, on the worked panel."""
    chosen = {
        "weekly": ["nmnl", "pc2"],
        "trips": ["van_oest", "chintagunta"],
        "basket": ["bivariate_classes"],
    }
    models = {n: worked_document(own)["models"][n] for own, names in chosen.items() for n in names}
    models |= {"brand_probit": PROBITS["brand_probit"], "sampled": PROBIT, "mixed": MIXED}
    plain = PLAIN | {"no_purchase": []}
    models |= {"plain": plain, "larger": plain | {"no_purchase": ["purchase_gap"]}}
    simulate = {"histories": 2, "margins": {"bacon": 1, "eggs": 1}, "grid": {"price_cuts": [0.1]}}
    return new_study(folder, models, simulate=simulate, holdout={"last_weeks": 2})


def main() -> None:
    stem = RELEASED / scanpanel.__version__
    Path(f"{stem}.txt").write_text("".join(f"{name}\n" for name in sorted(contract())))
    with tempfile.TemporaryDirectory() as scratch:
        study = _study(Path(scratch) / "study")
        with contextlib.chdir(study.parent):  # So that no path of this machine is stored.
            project = scanpanel.Project(study.name)
            results = project.run(through="changes")
            project.run(ANSWERED, through="compare")
            assert not results.failures, json.dumps(results.failures)
            for name, fit in results.fits.items():
                project.predict(fit).head(200).write_parquet(f"{name}.parquet")
            for unwanted in (".cache", "logs"):
                shutil.rmtree(project.output / unwanted)
        shutil.make_archive(str(stem), "xztar", study.parent, owner="root", group="root")


if __name__ == "__main__":
    main()
