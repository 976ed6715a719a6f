"""What vendors and users call the files of each table."""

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
        "purchases": r"purchases(_\d{4})?",
        "trips": r"trips(_\d{4})?",
        "products": r"products",
        "store_weeks": r"\d+_\d{4}",
        "households": r"panelists(_\d{4})?",
        "stores": r"stores(_\d{4})?",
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

NOT_NEEDED = {
    "complete_journey": r"campaign\w*|coupon\w*",
    "dunnhumby": r"campaign\w*|coupon\w*",
    "nielsen": r"(products_extra|producthierarchy|retailers?|brand_variations)(_\d{4})?",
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
