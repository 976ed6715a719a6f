"""How a user's column is kept apart from a column of ours that has the same name.

It takes a *marked* name, such as `file:quantity`. Terms, messages and answers use the plain one.
"""

MARK = "file:"

OCCASION_LABEL = "occasion_label"
"""The label that a file of choices gives an occasion, whose number is ours."""

NO_PURCHASE_AVAILABLE = "no_purchase_available"
"""Whether not buying was open to the household. A panel has it only if it sometimes was not."""

BOOKKEEPING = (
    *("household", "occasion", "brand", "sample", "choice", "quantity", "weight", "counted"),
    *("continues", "visit", "available", OCCASION_LABEL, NO_PURCHASE_AVAILABLE),
)
"""A panel's keys, outcomes and bookkeeping. None of them may explain a choice."""

# The last two are columns of the exported table and of the brands' means.
_TAKEN = (*BOOKKEEPING, "chosen", "occasions")


def stored_name(name: str) -> str:
    """Return the name under which a panel of choice data keeps the file's column."""
    return MARK + name if name in _TAKEN else name


def plain_name(name: str) -> str:
    """Return the name by which the user knows a column, marked or not."""
    return name.removeprefix(MARK)
