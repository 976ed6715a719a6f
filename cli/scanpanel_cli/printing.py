"""Standard output: each command's results as a JSON document and as sections of text."""

import json
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scanpanel.runner.cache.build import Status
    from scanpanel.runner.project import Project
    from scanpanel.runner.results import Results


def show(as_json: bool, quiet: bool, document: Any, sections: list[str]) -> None:
    """Print the document as JSON if that is asked for, and else the sections unless `quiet`."""
    if as_json:
        print(json.dumps(document, indent=2))
    elif not quiet:
        print("\n\n".join(sections))


def described(results: "Results", tables: tuple[str, ...]) -> tuple[dict[str, Any], list[str]]:
    """Return the panels with these of their `tables`, and the fits, as JSON and as text."""
    from scanpanel.report.terminal import fit_text, panel_tables, panel_text

    fits = {n: f.summary | {"estimates": f.estimates.to_dicts()} for n, f in results.fits.items()}
    document: dict[str, Any] = {
        "panels": {name: panel.summary for name, panel in results.panels.items()},
        "models": results.failures | fits,
    }
    if tables:
        shown = {name: panel_tables(panel, tables) for name, panel in results.panels.items()}
        document["tables"] = {name: _records(frames) for name, frames in shown.items()}
    sections = [panel_text(panel, tables) for panel in results.panels.values()]
    sections += map(fit_text, results.fits.values())
    sections += (f"{name}: FAILED, and has no results." for name in results.failures)
    return document, sections


def accounts_of(results: "Results", with_counts: bool) -> tuple[dict[str, Any], list[str]]:
    """Return what each file and column is used as, and the input's notes, as JSON and as text."""
    from scanpanel.report.terminal import counts_table, note_lines, table_text

    assert results.accounts is not None
    summary = results.accounts.summary
    tables = {"files": results.accounts.files, "columns": results.accounts.columns}
    sections = [table_text(name, table) for name, table in tables.items()]
    if with_counts:
        sections.append(table_text("data", counts_table(summary)))
    if notes := note_lines(summary):
        sections.append("\n".join(notes))
    return {"data": summary, **_records(tables)}, sections


def answers_of(results: "Results", analysis: str) -> tuple[dict[str, Any], list[str]]:
    """Return each fit's tables from one analysis, such as `evaluate`, as JSON and as text."""
    from scanpanel.report.terminal import shown_answers, table_text

    answers = {name: results.stages[f"models/{name}/{analysis}"] for name in results.fits}
    sections = [
        table_text(f"{name}: {title}", table)
        for name, tables in answers.items()
        for title, table in shown_answers(tables).items()
    ]
    return {"models": {name: _records(tables) for name, tables in answers.items()}}, sections


def comparison_of(results: "Results") -> tuple[dict[str, Any], list[str]]:
    """Return the comparison of the models, as JSON and as text."""
    from scanpanel.report.terminal import printable, table_text
    from scanpanel.report.typeset import side_by_side

    tables, sections = results.stages.get("compare", {}), []
    if tables:
        sections = [table_text("estimates", side_by_side(tables["estimates"]))]
        sections.append(table_text("fit", tables["fit"].drop("note")))
        notes = tables["fit"].drop_nulls("note")["model", "note"].iter_rows()
        sections += (printable(f"{model}: {note}") for model, note in notes)
    if "tests" in tables:
        sections.append(table_text("likelihood-ratio tests", tables["tests"]))
    return {"comparison": _records(tables)}, sections


def _records(tables: dict[str, Any]) -> dict[str, Any]:
    return {name: json.loads(table.write_json()) for name, table in tables.items()}


def show_status(project: "Project", found: list["Status"], as_json: bool, quiet: bool) -> None:
    """Print each stage's state with its reasons, and how the last run ended."""
    from scanpanel.report.terminal import printable

    width = max(len(status.stage) for status in found)
    lines = (f"{s.stage:{width}}  {s.state:10}  {'; '.join(s.reasons)}".rstrip() for s in found)
    document: dict[str, Any] = {
        "up_to_date": all(status.state == "up to date" for status in found),
        "stages": [vars(status) for status in found],
        "last_run": next(reversed(project.history()), None),
    }
    sections = ["\n".join(lines)]
    if last := document["last_run"]:
        sections.append(f"Last run: {last['started']}, {last['outcome']}. See {last['log']}.")
        sections += last.get("problems", ())
    show(as_json, quiet, document, [printable(section) for section in sections])
