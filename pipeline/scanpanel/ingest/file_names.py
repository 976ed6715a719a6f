"""What vendors and users call the files of each table."""

import gzip
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from scanpanel.config.data import TABLES

USUAL_NAMES = {
    "canonical": {table: table for table in TABLES},
    "complete_journey": {
        "purchases": "transactions",
        "products": "products",
        "store_weeks": "promotions",
        "households": "demographics",
    },
    "dunnhumby": {
        "purchases": "transaction_data",
        "products": "product",
        "store_weeks": "causal_data",
        "households": "hh_demographic",
    },
}
USUAL_PATTERNS = {
    "nielsen": {
        "purchases": r"purchases?(_\d{4})?",
        "trips": r"trips?(_\d{4})?",
        "products": r"products|productdesc(_\d{4})?",
        "store_weeks": r"\d+_\d{4}",
        "households": r"panelists?(_\d{4})?",
        "stores": r"stores(_\d{4})?",
        "rms_versions": r"rms_versions(_\d{4})?",
    },
    "iri": {
        "purchases": r".*_panel_[a-z]{2}(_\d+_\d+)?",
        "trips": r"trips[\w ]*",
        "products": r"prod\w*",
        "store_weeks": r".*_(groc|drug)(_\d+_\d+)?",
        "stores": r"delivery_stores",
    },
    "erim": {
        "purchases": r"[\w-]*purchases?[\w-]*",
        "trips": r"[\w-]*trips?[\w-]*",
        "products": r"products",
        "store_weeks": r"store_weeks\w*",
        "households": r"households",
        "stores": r"stores",
    },
}
"""The patterns of each table's file names, in any letter case, for vendors that deliver a tree."""

ENDING = r"(\.(parquet|csv|tsv|txt|dat|xlsx?|dta))?(\.gz)?"

ERIM_NUMBERS = {"purchases": "1", "trips": "2[a-z]?", "products": "5|6", "store_weeks": "7|10"}
"""The usual number in the name of each of ERIM's files, as in `ketchup_f1.dat`."""

ERIM_LINE_LENGTHS = {"products": range(76, 77), "store_weeks": range(82, 85)}
"""The numbers of these files differ between categories, so their lines tell them apart."""

NEW_NIELSEN_YEAR = 2021
"""The first year of NielsenIQ's present layout."""

NOT_NEEDED = {
    "complete_journey": r"campaign\w*|coupon\w*",
    "dunnhumby": r"campaign\w*|coupon\w*",
    "nielsen": r"(products_extra|product(hierarchy|attributes)|retailers?|brand_variations"
    r"|rms_versions)(_\d{4})?",
    "iri": r"prod\w*_sz|\w*_prod_attr|.*week translation.*|.*(chain|store).*x?ref.*|.*static.*",
}
"""The patterns of the names of a vendor's files that hold nothing for any table."""

TELLING_WORDS = {
    "store_weeks": r"store_?weeks?|store_(sales|prices?)|prices?|promo(tion)?s?|movement|causal",
    "purchases": r"purchases?|transactions?|sales|receipts?",
    "trips": r"trips?|baskets?|visits?",
    "products": r"products?|upcs?|items?|skus?",
    "households": r"households?|panell?ists?|demographics?|demos",
    "stores": r"stores?",
    "calendar": r"calendar|holidays?",
    "choices": r"choices?",
}
"""The words in a file's name that suggest each table. The first table that fits is the one."""

DOCUMENTATION = r"read_?me|code_?books?|dictionary|documentation|manual|layouts?|notes"
"""The words in a file's name that show it to be about a table, and not the table itself."""

DATA_ENDINGS = (
    r"(\.(parquet|pq|csv|tsv|tab|txt|dat|xls[xmb]?|ods|dta|sav|sas7bdat|rds|rda|rdata|feather"
    r"|arrow|jsonl?|gz|zip|bz2|xz|zst|7z|rar|tar|tgz))*"
)
"""The endings of files that may hold a table, including those that scanpanel can't read."""


def stem_of(path: Path) -> str:
    """Return a file's name without the endings of its format."""
    return re.sub(f"(?i){ENDING}$", "", path.name)


def vendors_files(preset: str, table: str, paths: Sequence[Path]) -> list[Path]:
    """Return those of the paths in a vendor's delivery that hold the table."""
    if (pattern := USUAL_PATTERNS[preset].get(table)) is None:
        return []
    is_usual = re.compile(f"({pattern}){ENDING}", re.IGNORECASE).fullmatch
    found = [path for path in paths if is_usual(path.name)]
    if preset == "iri" and table == "products":
        return [path for path in found if not is_iri_size_file(path)]
    if preset == "nielsen" and table == "store_weeks":
        return found + [
            path for path in paths if is_supercategory_file(path) and path.suffix == ".tsv"
        ]
    if preset == "erim" and not found:
        return [path for path in paths if _is_erims(table, path)]
    return found


def is_iri_size_file(path: Path) -> bool:
    """Return whether it is a file such as `prod_beer_sz.xls`, which is no table of products."""
    return stem_of(path).lower().endswith("_sz")


def is_supercategory_file(path: Path) -> bool:
    """Return whether it lies among NielsenIQ's store sales from 2021, which have no usual name."""
    folders = "/".join(path.parent.parts).lower()
    return "supercategory_movementdata" in folders and "annual_files" not in folders


def is_new_nielsen_name(path: Path) -> bool:
    """Return whether the file has a name that NielsenIQ uses only from 2021."""
    return bool(re.fullmatch(r"(?i)(purchase|trip|panelist|productdesc)(_\d{4})?", stem_of(path)))


def nielsen_year(path: Path) -> int | None:
    """Return the year of one of NielsenIQ's files, from its name or else from its folder."""
    names = r"(?i)(?:purchases?|trips?|panelists?|productdesc|stores|rms_versions|\d+)(?:_(\d{4}))?"
    if not (named := re.fullmatch(names, stem_of(path))):
        return None
    if named[1]:
        return int(named[1])
    if path.parent.name.lower().endswith("annual_files"):
        year = re.search(r"(?<![\d-])20\d\d(?![\d-])", path.parent.parent.name)
    else:
        year = re.fullmatch(r"20\d\d", path.parent.name) if is_new_nielsen_name(path) else None
    return int(year[0]) if year else None


def _is_erims(table: str, path: Path) -> bool:
    """Return whether it is the one of ERIM's numbered files that holds the table."""
    if table not in ERIM_NUMBERS:
        return False
    number = r"[3-9]|\d\d" if table in ERIM_LINE_LENGTHS else ERIM_NUMBERS[table]
    if not re.fullmatch(rf"(?i).+_f({number})", stem_of(path)):
        return False
    if table not in ERIM_LINE_LENGTHS:
        return True
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            line = file.readline(200).rstrip(b"\r\n")
    except (OSError, EOFError, zlib.error):
        return False
    return len(line) in ERIM_LINE_LENGTHS[table] and line[:8].replace(b" ", b"").isdigit()
