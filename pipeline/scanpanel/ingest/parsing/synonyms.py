"""The headers that users' files often have for our columns."""

import re

_ID = "(id|key|code|cd|no|nr|num|number)?"
# Headers are compared in lower case, without spaces or punctuation.
SYNONYMS = {
    "household": f"(household|hh|hhld|panelist|pan|customer|cust|shopper|member|(loyalty)?card)"
    f"{_ID}",
    "trip": f"(trip|basket|transaction|trans|txn|receipt|visit|order|invoice){_ID}",
    "date": "(purchase|trip|transaction|trans|shop|shopping|sales?|visit|receipt|order|invoice)?"
    "(date|datetime|timestamp)",
    "week": f"(week|wk){_ID}|(week|wk)(start|starting|beginning|commencing|of)(date)?",
    "week_ending": "(week|wk)end(ing)?(date)?",
    "store": f"(store|shop|branch|outlet){_ID}",
    "chain": f"(store|retail)?(chain|retailer|banner)(name|descr?|{_ID})",
    "product": f"(product|prod|upc|sku|item|ean|gtin|barcode|article){_ID}",
    "units": "units?|quantity|qty|packs|unitsbought",
    "spend": "spend|spent|dollars|dollarsales|sales(value|dollars|amount)?|amount(paid)?|paid"
    "|expenditure|revenue|total"
    "|(total|line|basket)(spend|spent|total|paid|value|amount|pricepaid|price)",
    "unit_price": "(unit|shelf)?price",
    "price": "(unit|shelf)?price",
    "coupon": "coupon(value|amount)?",
    "feature": "(in|on)?(feat(ured?)?|flyer|circular|leaflet)(descr?|flag)?",
    "display": "(on)?disp(lay(ed)?)?(descr?|flag)?",
    "available": "(is)?(avail(able|ability)?|instock|onshelf|stocked|carried)(flag)?",
    "category": "(product)?(category|cat)(name|descr?)?",
    "brand": "(brand|alt|alternative)(name|descr?)?",
    "size": "(pack|package|product)?size|volume|ounces|oz",
    "size_unit": "(pack|package|product)?(size)?(units?|uom|unitofmeasure)",
    "year": "(calendar|fiscal|panel)?(year|yr)",
    "choice": "choice|chosenbrand",
    "chosen": "chosen|choice",
    "occasion": f"(occasion|obs|ch|situation|task|trip){_ID}",
}
LAST_RESORTS = {
    "category": "(product)?(dept|department|group|commodity)(name|descr?)?",
    "date": f"day{_ID}",
    "time": "timeof(day|transaction|purchase)|(transaction|trans|purchase)time",
}
PEOPLE = (f"hid|(individual|indiv|person|respondent|resp|subject|consumer){_ID}", "id|idcase")
"""What choice data also call the household, the surest first."""


def header_words(header: str) -> list[str]:
    """Return a header's words in lower case, whether it is written `store_id` or `StoreID`."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", header)]


def likely_column(name: str, headers: list[str]) -> str | None:
    """Return the header that probably is the column `name`: that name, else its only synonym.

    Where no header is like a store, the chain serves as one.
    """
    bare = {header: re.sub(r"[\W_]", "", header.lower()) for header in headers}
    patterns = [name.replace("_", ""), SYNONYMS.get(name, name), LAST_RESORTS.get(name, name)]
    for pattern in patterns:
        if len(matches := [h for h in headers if re.fullmatch(pattern, bare[h])]) == 1:
            return matches[0]
    if name == "store" and not any(re.fullmatch(SYNONYMS[name], text) for text in bare.values()):
        return likely_column("chain", headers)
    return None


def likely_household(headers: list[str]) -> str | None:
    """Return the header that probably is the household of choice data, such as `Tuna.hid`."""
    ends = {header: "".join(header_words(header.rpartition(".")[2])) for header in headers}
    people = (h for pattern in PEOPLE for h in headers if re.fullmatch(pattern, ends[h]))
    return likely_column("household", headers) or next(people, None)
