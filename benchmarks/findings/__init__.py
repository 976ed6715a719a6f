"""What the answers claim in markets where an effect is absent, or is missing from the model.

`python -m benchmarks.findings` runs the study. To add a case, add an entry to `cases.CASES`.
"""

from benchmarks.findings.answers import SCENARIO, Case, Interval
from benchmarks.findings.cases import LOGIT, TASTES, price

__all__ = ["LOGIT", "SCENARIO", "TASTES", "Case", "Interval", "price"]
