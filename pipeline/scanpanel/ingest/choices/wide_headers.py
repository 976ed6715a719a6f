"""Which brand and attribute each header of a wide file stands for.

A header such as `price.A`, `A_price` or `price1` joins a *stem*, which names the attribute, to a
brand's label. These functions see only headers and labels, and never a file.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

NONE = "none"
"""The label of not buying."""

AVAILABLE = "available"
PLACEHOLDER = "{brand}"
"""It stands for the brand's label in a pattern, such as `cost_{brand}_usd`."""

SHORT_FOR_AVAILABLE = ("av", "avl", "offered")
_LIKE_AVAILABILITY = re.compile(r"(is_?)?(avail.*|in_?stock|on_?shelf)", re.I)


class Style(NamedTuple):
    """One way to join a stem and a label."""

    label_first: bool
    separator: str
    """A regular expression for what stands between them."""

    is_joined: bool = False
    """Whether nothing need stand between them, so that a header may match by chance."""

    def pattern(self, stem: str, label: str) -> re.Pattern[str]:
        """Return a pattern with the groups `stem` and `label`, from an expression for each."""
        parts = [f"(?P<stem>{stem})", f"(?P<label>{label})"]
        between = self.separator + r"(?!(?<=\d)\d)"  # `price12` is not brand 2's `price1`.
        return re.compile(between.join(parts[::-1] if self.label_first else parts), re.I)


USUAL = Style(False, "[._]")
STYLES = (USUAL, Style(True, "[._]"), Style(False, "[ -]?", True), Style(True, "[ -]?", True))
"""Those of `price.A`, `A_price`, `priceA` and `Aprice`."""


class Attribute(NamedTuple):
    """What one header stands for."""

    stem: str
    brand: str


@dataclass(frozen=True)
class WideHeaders:
    """The brands of a wide file, and the headers that belong to them."""

    brands: list[str]
    """Those that were named, and those that only the headers show, in order of name."""

    attributes: dict[str, Attribute]
    """By header. The brand may be `NONE`. Any other header describes the occasion."""

    doubtful: dict[str, str]
    """The labels that may be further brands, each with one of its headers."""

    @property
    def stems(self) -> dict[str, dict[str, str]]:
        """For each stem, each brand's header."""
        found: dict[str, dict[str, str]] = {}
        for header, (stem, brand) in self.attributes.items():
            found.setdefault(stem, {})[brand] = header
        return found


def split_headers(
    headers: Sequence[str],
    labels: Collection[str],
    codes: Mapping[str, str] | None = None,
    mapped: Mapping[str, str] | None = None,
    are_all: bool = False,
) -> WideHeaders:
    """Return what each header stands for, given the `labels` of the brands that were chosen.

    `codes` has the brand of each code, and a header may carry either. `mapped` has the file's stem
    or pattern for some of our names. If the labels `are_all` the brands, no more are looked for.
    """
    codes, mapped = codes or {}, mapped or {}
    brands = {*labels, *codes.values()} - {NONE}
    spellings = {name: name for name in (*sorted(brands), NONE)} | dict(codes)
    attributes, style = _with_any_stem(headers, spellings)
    prefix = "" if attributes else shared_prefix(brands)
    if prefix:
        spellings |= {name.removeprefix(prefix): name for name in brands}
        attributes, style = _with_any_stem(headers, spellings)
    rest = [header for header in headers if header not in attributes]
    certain, doubtful = ([], {}) if are_all else _unchosen(rest, attributes, style, brands)
    if certain:
        spellings |= {label: prefix + label for label in certain}
        brands |= {prefix + label for label in certain}
        attributes, style = _with_any_stem(headers, spellings)
    # A stem that the study names, or `available`, is no chance match in any style.
    for name, text in {AVAILABLE: AVAILABLE, **mapped}.items():
        named = {h: Attribute(name, brand) for h, brand in _with_stem(headers, text, spellings)}
        if named:  # The file's own stem of that name must not fill the gaps of another.
            attributes = {h: a for h, a in attributes.items() if a.stem != name} | named
    in_order = {header: attributes[header] for header in headers if header in attributes}
    return WideHeaders(sorted(brands), in_order, doubtful)


def guess_labels(headers: Sequence[str], mapped: Mapping[str, str] | None = None) -> list[str]:
    """Return the labels that the headers seem to carry, where no choices tell them.

    They are those of the price, or else the two or more that the most stems share.
    """
    texts = [(mapped or {}).get("price", "price"), *(mapped or {}).values()]
    for text in texts:
        for pattern in _patterns(text, None):
            found = {match["label"] for match in map(pattern.fullmatch, headers) if match}
            # `price_per_oz_heinz` is Heinz's price per ounce, not a brand `per_oz_heinz`.
            endings = tuple(mark + label for mark in "._" for label in found)
            found = {name for name in found if name.lower() != NONE and not name.endswith(endings)}
            if len(found) > 1:
                return sorted(found)
    shared: Counter[frozenset[str]] = Counter()
    for style in (style for style in STYLES if not style.label_first):
        stems: dict[str, set[str]] = {}
        pattern = style.pattern(".+?", _any_label(style, "[^._]+"))
        for match in filter(None, map(pattern.fullmatch, headers)):
            stems.setdefault(match["stem"].casefold(), set()).add(match["label"])
        shared.update(frozenset(found - {NONE}) for found in stems.values() if len(found) > 1)
    return sorted(max(shared, key=lambda found: shared[found] * len(found), default=()))


def shared_prefix(labels: Collection[str]) -> str:
    """Return the word before each label's number or letter, as in `choice1` and `choice2`."""
    matches = [re.fullmatch(r"(\D+)\d+|(.+[ ._])[A-Za-z]", label) for label in labels]
    prefixes = {(match[1] or match[2]) if match else "" for match in matches}
    return prefixes.pop() if len(prefixes) == 1 else ""


def looks_like_availability(name: str) -> bool:
    """Return whether a stem or a header is one of the usual names for availability."""
    return name.lower() in SHORT_FOR_AVAILABLE or bool(_LIKE_AVAILABILITY.fullmatch(name))


def availability_stem(header: str, labels: Iterable[str]) -> str | None:
    """Return the stem of a header such as `CAR_AV`, if it looks like a brand's availability."""
    spellings = {label: label for label in (*labels, NONE)}
    stems = (a.stem for style in STYLES for a in _in_style([header], style, spellings).values())
    return next(filter(looks_like_availability, stems), None)


def _expression(label: str) -> str:
    """Return an expression for a label, which other programs write with any mark for a space."""
    return "[ ._-]".join(map(re.escape, label.split(" ")))


def _any_label(style: Style, separated: str = ".+") -> str:
    """Return an expression for an unknown label. A joined one is a number or a capital letter."""
    return r"\d+|(?-i:(?<![A-Z])[A-Z])" if style.is_joined else separated


def _patterns(text: str, label: str | None) -> list[re.Pattern[str]]:
    """Return the patterns of the headers with a stem or pattern, and this label or else any."""
    if PLACEHOLDER in text:
        before, _, after = map(re.escape, text.partition(PLACEHOLDER))
        return [re.compile(f"{before}(?P<label>{label or '.+'}){after}", re.I)]
    return [style.pattern(re.escape(text), label or _any_label(style)) for style in STYLES]


def _with_stem(
    headers: Sequence[str], text: str, spellings: Mapping[str, str]
) -> list[tuple[str, str]]:
    """Return each header that has this stem or pattern, with its brand."""
    return [
        (header, brand)
        for label, brand in spellings.items()
        for pattern in _patterns(text, _expression(label))
        for header in filter(pattern.fullmatch, headers)
    ]


def _in_style(
    headers: Sequence[str], style: Style, spellings: Mapping[str, str]
) -> dict[str, Attribute]:
    """Return the headers that can be read in this style, each with the longest label that fits."""
    stem = r"[^\W_](?:.*?[^ ._-])??" if style.is_joined else ".+"
    longest_first = sorted(spellings, key=len, reverse=True)
    patterns = [(style.pattern(stem, _expression(s)), spellings[s]) for s in longest_first]
    found, stems = {}, dict[str, str]()
    for header in headers:
        for pattern, brand in patterns:
            if match := pattern.fullmatch(header):
                name = stems.setdefault(match["stem"].casefold(), match["stem"])
                found[header] = Attribute(name, brand)
                break
    return found


def _shared_by(attributes: Mapping[str, Attribute], least: int) -> dict[str, Attribute]:
    """Return the attributes whose stems at least this many brands have."""
    counts = Counter(stem for stem, brand in set(attributes.values()) if brand != NONE)
    return {header: found for header, found in attributes.items() if counts[found.stem] >= least}


def _with_any_stem(
    headers: Sequence[str], spellings: Mapping[str, str]
) -> tuple[dict[str, Attribute], Style]:
    """Return the brands' headers, and the style that most of them are in.

    In another style a stem counts only if every brand has it, since `has_car` or `kids2` may well
    describe the occasion.
    """
    brands = set(spellings.values()) - {NONE}
    readings = {style: _in_style(headers, style, spellings) for style in STYLES}
    main = max(STYLES, key=lambda style: len(_shared_by(readings[style], 2)))
    if brands <= {brand for _, brand in readings[USUAL].values()}:
        main = USUAL
    found = _shared_by(readings[main], 2 if main.is_joined else 1)
    for style in (style for style in STYLES if style != main):
        taken = {name.casefold() for name in (*headers, *(stem for stem, _ in found.values()))}
        rest = {h: a for h, a in readings[style].items() if h not in found}
        complete = _shared_by(rest, max(len(brands), 2))
        found |= {h: a for h, a in complete.items() if a.stem.casefold() not in taken}
    return found, main


def _unchosen(
    headers: Sequence[str], attributes: Mapping[str, Attribute], style: Style, brands: set[str]
) -> tuple[list[str], dict[str, str]]:
    """Return the labels in these left-over headers that surely are brands, and those that may be.

    A label may be a brand if it has every stem that all the known brands have. It surely is one if
    it has a price in the usual style or, in another style, if that can't be chance.
    """
    stems = {stem for stem, _ in _shared_by(attributes, len(brands)).values()}
    is_short = all(brand.isdigit() or len(brand) == 1 or shared_prefix(brands) for brand in brands)
    label = r"\d+|[a-z]" if style.is_joined and is_short else ".+"
    having: dict[str, list[str]] = {}
    for stem in sorted(stems):
        for match in filter(None, map(style.pattern(re.escape(stem), label).fullmatch, headers)):
            having.setdefault(match["label"], []).append(match.string)
    likely = {name: found[0] for name, found in having.items() if len(found) >= len(stems)}
    if style == USUAL:
        marks = {header[5] for header, (stem, _) in attributes.items() if stem.lower() == "price"}
        starts = tuple(f"price{mark}" for mark in marks or "._")
        certain = [header[6:] for header in headers if header.lower().startswith(starts)]
    elif is_short if style.is_joined else len(stems) > 1:
        certain = list(likely)
    else:
        certain = []
    certain = [name for name in certain if name and name.lower() != NONE]
    return certain, {name: header for name, header in likely.items() if name not in certain}
