"""A full run against an idle one, and against one after a change to a single model."""

import json
import tempfile

from benchmarks.measure import SCANPANEL, complete_journey_folder, measure, print_table

STUDY = "configs/ketchup.yaml"


def main() -> None:
    cases = {
        "full": [],
        "idle": [],
        "one model changed": ["--set", "models.mnl.max_iterations=499"],
    }
    rows = []
    with tempfile.TemporaryDirectory() as output:
        data = f"data.folder={complete_journey_folder()}"
        command = [SCANPANEL, "run", STUDY, "--set", data, "--output", output, "--json"]
        for case, options in cases.items():
            run = measure([*command, *options])
            made = len(json.loads(run.stdout)["made"])
            rows.append({"run": case, "stages made": made, "seconds": run.seconds})
            rows[-1]["share of full"] = f"{run.seconds / rows[0]['seconds']:.1%}"
    print_table(f"Reruns of {STUDY} on the whole of Complete Journey", rows)


if __name__ == "__main__":
    main()
