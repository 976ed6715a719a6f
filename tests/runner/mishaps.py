"""The command, with a mishap: `python -m tests.runner.mishaps KIND EVENT COUNT ARGUMENTS...`.

KIND is a signal that the process sends itself at the COUNT-th EVENT: an audit event, or
`progress:TASK`. The event `renames` is when the process that publishes has been started.
KIND `full` limits each file to COUNT bytes, as a full disk would.
"""

import itertools
import os
import resource
import signal
import subprocess
import sys

from scanpanel.runner.cache import atomic
from scanpanel.runtime import checkpoints, progress
from scanpanel_cli.main import main

kind, event, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
del sys.argv[1:4]
seen = itertools.count(1)


def strike(name, _=None):
    if name == event and next(seen) == count:
        os.kill(os.getpid(), getattr(signal, kind))


if kind == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (count, count))
else:
    if kind == "SIGKILL":
        # These fits end before the first checkpoint would be due.
        checkpoints.LEAST_SECONDS_BETWEEN, checkpoints.SHARE_OF_TIME = 0, 1e9
    progress.listeners.append(lambda step: strike(f"progress:{step.task}"))
    sys.addaudithook(strike)
    communicate = subprocess.Popen.communicate

    def communicating(process, *arguments, **options):
        if atomic.__file__ in process.args:  # Matplotlib starts a process too, to list the fonts.
            strike("renames")
        return communicate(process, *arguments, **options)

    subprocess.Popen.communicate = communicating
main()
