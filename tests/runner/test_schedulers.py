"""The how-to's crontab line, Makefile and Slurm script, run as written."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.docs.pages import DOCS, blocks_of
from tests.runner.runs import project

PROGRAMS = Path(sys.executable).parent


def example(language):
    return next(b.text for b in blocks_of(DOCS / "scheduling.md") if b.language == language)


@pytest.fixture
def shell(study):
    """Runs a script beside the study, in a bare environment, with stand-ins for other programs."""
    mocks = study.with_name("bin")
    mocks.mkdir()

    def run(script, **programs):
        for name, body in programs.items():
            (mocks / name).write_text(f"#!/bin/sh\n{body}\n")
            (mocks / name).chmod(0o755)
        bare = {"PATH": f"{mocks}:{PROGRAMS}:/usr/bin:/bin", "HOME": str(study.parent)}
        options = {"cwd": study.parent, "env": bare, "capture_output": True, "text": True}
        return subprocess.run(["bash", "-c", script], **options)

    return run


def test_the_crontab_line(study, shell):
    line = example("crontab").split(maxsplit=5)[5].replace("/srv/panel/.venv/bin", str(PROGRAMS))
    done = shell("cd /; " + line.replace("/srv/panel", str(study.parent)))
    assert (done.returncode, done.stdout) == (0, "")
    assert [run["outcome"] for run in project(study).history()] == ["done", "done"]


def test_the_makefile_typesets_only_after_a_new_fit(study, shell):
    study.with_name("Makefile").write_text(example("make").replace("brand_choice", "a"))
    study.with_name("paper.tex").touch()
    assert "typeset" in shell("make paper.pdf", latexmk="echo typeset; touch paper.pdf").stdout
    again = shell("make paper.pdf")
    assert (again.returncode, "typeset" in again.stdout) == (0, False)


def test_the_slurm_script_requeues_only_a_stopped_run(shell):
    script = "SLURM_JOB_ID=7 SLURM_CPUS_PER_TASK=8\n" + example("bash")
    done = shell(
        script, srun='[ "$1" = --cpus-per-task=8 ] && shift && exec "$@"', scontrol='echo "$@"'
    )
    assert (done.returncode, done.stdout) == (0, "")
    stopped = shell(script, srun="exit 143")
    assert (stopped.returncode, stopped.stdout) == (143, "requeue 7\n")
