"""Work out what a heading means.

Each word stands for a concept (words.toml): "Bruttogewicht (t)" is the concepts gross and mass, and a unit. A set
of concepts has a meaning, here gross_kg. Every word must be accounted for, or the heading has no meaning.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import product

from ingest.cells.units import UNITS, Unit, stem_and_unit, units_by_spelling
from ingest.cells.words import concepts, folded, match_key, phrases, tokens_of
from ledger.events.fields import FIELDS

# Each meaning, and the sets of concepts that have it; `?` marks a concept that may be missing. The dimension of the
# heading's unit counts as a concept. A meaning is a field, or something that ingest.mapping.fields makes into one.
_MEANINGS = {
    "reference": "id",
    "from": "from tank?",
    "to": "to tank?",
    "ticket": "ticket scale? mass? meter?",
    "sample": "sample lab?",
    "time": "time",
    "started": "time start mass?, time from, movement start time?, transfer start",
    "ended": "time end mass?, time to, movement end time?, transfer end",
    "gross_time": "time gross mass?",
    "tare_time": "time tare mass?",
    "until": "until time?",
    "start": "start",
    "end": "end",
    "gross": "gross quantity?",
    "net": "net quantity?",
    "gross_kg": "gross mass air? quantity?",
    "tare_kg": "tare mass? air?",
    "net_kg": "net mass quantity? start?, net mass end",
    "first_kg": "start mass",
    "second_kg": "end mass",
    "mass": "mass quantity?",
    "mass_kg": "mass vacuum net? quantity?",
    "mass_air": "mass air net? quantity?",
    "volume_m3": "volume gross? observed? quantity?, volume ambient, gov volume?, volume total observed, "
    "volume level, volume gauge",
    "standard_volume": "volume standard corrected? gross? total? quantity?, volume corrected quantity?, gsv volume?",
    "net_volume": "volume net standard? quantity?, nsv volume?",
    "quantity": "quantity",
    "rate": "rate mass? standard? corrected? observed?, rate volume standard? corrected? observed?",
    "rate_kg_h": "mass_rate rate? mass? standard? corrected? observed?",
    "rate_m3_h": "volume_rate rate? volume? standard? corrected? observed?",
    "molar_mass_kg_kmol": "molar",
    "meter_factor": "factor meter?",
    "computed_factor": "computed",
    "total": "total reading?, register total? reading? volume?, register total? reading? mass, "
    "reading volume?, reading mass",
    "total_amount": "total volume, total mass",
    "opening": "start register reading? volume?, start register reading? mass, start reading volume?, "
    "start reading mass, start total volume?, start meter volume?, start volume",
    "closing": "end register reading? volume?, end register reading? mass, end reading volume?, "
    "end reading mass, end total volume?, end meter volume?, end volume",
    "level_mm": "level gauge? reading? length? corrected? observed?, gauge reading? length?, reading? length",
    "opening_level": "start level gauge? length?, start gauge length?",
    "closing_level": "end level gauge? length?, end gauge length?",
    "ullage_mm": "ullage length? corrected? observed? level?",
    "free_capacity": "ullage volume",
    "capacity": "capacity volume? total?",
    "increment": "increment volume? capacity?",
    "water": "water",
    "water_mm": "water level gauge? length?, water length",
    "water_volume": "water volume",
    "water_pct": "sediment percent?, water percent",
    "temperature_c": "temperature observed?",
    "ambient_c": "ambient temperature? air?, air temperature",
    "temperature_upper_c": "temperature upper",
    "temperature_middle_c": "temperature middle",
    "temperature_lower_c": "temperature lower",
    "vapour_temperature_c": "vapour temperature",
    "density_temperature_c": "density temperature observed?, sample temperature, lab temperature, temperature id",
    "pressure_kpag": "pressure gauge? observed?",
    "pressure_kpaa": "pressure absolute",
    "vapour_pressure_kpaa": "vapour pressure absolute? gauge?",
    "density_kg_m3": "density observed vacuum?, density",
    "density15_kg_m3": "density vacuum, density standard vacuum?",
    "vapour_density_kg_m3": "vapour density",
    "trim_m": "trim length?",
    "list_deg": "list angle?",
}
# The meanings of columns that hold a date, a time of day, or both.
TIME_MEANINGS = ("time", "started", "ended", "gross_time", "tare_time", "until")
# Concepts that are a meaning by themselves.
_PLAIN_MEANINGS = (
    "document certificate scale meter instrument tank ship lab product supplier customer movement of stage"
)
_PLAIN_MEANINGS += " void basis note zone fraction transfer shift"
# Words that only say whose time or figure it is.
_OWNER_CONCEPTS = frozenset(
    ("product", "tank", "meter", "scale", "ticket", "document", "sample", "lab", "ship", "transfer")
)
_READING_CONCEPTS = frozenset(("level", "gauge", "reading", "mass"))
_BASIS_BY_CONCEPT = {"at15": "15C", "at20": "20C", "at60": "60F"}
_VOLUME_BY_BASIS = {"15C": "volume15_m3", "20C": "volume20_m3", "60F": "volume60f_m3"}
_COMPONENTS = {
    "c1": "methane",
    "ch4": "methane",
    "c2": "ethane",
    "c2h6": "ethane",
    "c3": "propane",
    "c3h8": "propane",
    "ic4": "isobutane",
    "ibutane": "isobutane",
    "nc4": "n_butane",
    "ic5": "isopentane",
    "ipentane": "isopentane",
    "nc5": "n_pentane",
    "n2": "nitrogen",
    "co2": "carbon_dioxide",
}
_AT_TEMPERATURE = re.compile(r"(?:@|\bat|\bbei|\ba)\s*(-?\d{1,3}(?:[.,]\d+)?)\s*(?:°|o|deg)?\s*([cf])\b")
_OFFSET = re.compile(r"(?i)(?<![a-z])(?:utc|gmt) ?([-+−–]) ?([01]?\d)(?::?([0-5]\d))?(?!\d)")
DATE_PATTERN = re.compile(
    r"(?i)[(\[]?\b(?:[dmy]{1,4}[-./][dmy]{1,4}[-./][dmy]{2,4}|hh?:?mm(?::?ss)?)\b[)\]]?"
)


@dataclass(frozen=True)
class Heading:
    """What a heading says: its meaning if it has one, its unit, and the concepts of its words.

    `rank` is 0 for a field's own name, 1 for other words for it, and higher where words were passed over.
    `is_foreign` says that some word is not English.
    """

    meaning: str | None = None
    unit: Unit | None = None
    rank: int = 1
    concepts: frozenset[str] = frozenset()
    is_foreign: bool = False
    # The temperature that the heading gives for a density.
    at_c: float | None = None
    # The unit in the name of the field that the column is said to be. It serves where nothing else gives one.
    field_unit: Unit | None = None
    date_order: str | None = None
    # The instrument and figure that a layout gives for a historian's tag.
    tag: str | None = None
    # How far the heading says that its times are ahead of UTC.
    offset_minutes: int | None = None

    @property
    def base(self) -> str | None:
        """Return the basis that the words or the unit name, such as "15C" or "gauge", or None."""
        named = (
            _BASIS_BY_CONCEPT[concept] for concept in sorted(self.concepts) if concept in _BASIS_BY_CONCEPT
        )
        return next(named, self.unit.basis if self.unit else None)


@cache
def _meanings_by_concepts() -> dict[frozenset[str], str]:
    """Return the meaning of every set of concepts that has one, with the optional concepts expanded."""
    rules = {frozenset([name]): name for name in _PLAIN_MEANINGS.split()}
    for meaning, listed in _MEANINGS.items():
        for rule in listed.split(","):
            choices = [(word[:-1], "") if word.endswith("?") else (word,) for word in rule.split()]
            for chosen in product(*choices):
                rules.setdefault(frozenset(filter(None, chosen)), meaning)
    return rules


@cache
def _fields_by_key() -> dict[str, str]:
    return {match_key(name): name for name in FIELDS}


@cache
def _fields_by_stem() -> dict[str, str]:
    """Return the fields by their names less the unit, where that leaves no doubt, and by gas components' formulas."""
    stems = [(match_key(stem_and_unit(name)[0]), name) for name in FIELDS]
    shares = {short: f"{name}_mol_pct" for short, name in _COMPONENTS.items() if f"{name}_mol_pct" in FIELDS}
    return shares | {
        stem: name for stem, name in stems if name not in _MEANINGS and stem not in concepts("english")
    }


@lru_cache(maxsize=20_000)
def parse_heading(text: str) -> Heading:
    """Return what the text says as a heading, with any date order, offset from UTC or density's temperature in it."""
    if name := _fields_by_key().get(match_key(text)):
        return Heading(name, stem_and_unit(name)[1], 0, _concepts_in(tokens_of(text))[0])
    if offset := _OFFSET.search(text):
        minutes = (60 * int(offset[2]) + int(offset[3] or 0)) * (1 if offset[1] == "+" else -1)
        return replace(parse_heading(_OFFSET.sub(" ", text)), offset_minutes=minutes)
    pattern = DATE_PATTERN.search(text)
    order = (
        {"d": "day-first", "m": "month-first"}.get(pattern[0].lstrip("([")[0].lower()) if pattern else None
    )
    text = re.sub(r"(?<=\w) in (?=[^\s(\[]+$)(?!air|vac)", " ", DATE_PATTERN.sub(" ", text))
    text = re.sub(r"""\((["'])\)""", lambda sign: " inch" if sign[1] == '"' else " ft", text)
    heading = _parse_tokens(tokens_of(text)[:14])
    if not heading.meaning and (at := _AT_TEMPERATURE.search(folded(text))):
        rest = _parse_tokens(tokens_of(_AT_TEMPERATURE.sub(" observed ", folded(text)))[:14])
        if rest.meaning == "density_kg_m3":
            degrees = float(at[1].replace(",", "."))
            return replace(rest, at_c=degrees if at[2] == "c" else round((degrees - 32) / 1.8, 9))
    return replace(heading, date_order=order)


def _parse_tokens(tokens: list[str]) -> Heading:
    """Return the first reading of the tokens that has a meaning; failing that, their concepts and likeliest unit."""
    seen = Heading()
    for rest, unit in _unit_candidates(tokens):
        found, foreign, complete = _concepts_in(rest)
        found = found | {unit.dimension} if unit else found
        stem = _fields_by_stem().get("".join(rest))
        own = stem_and_unit(stem)[1] if stem else None
        if stem and (not unit or (own and own.dimension == unit.dimension)):
            return Heading(stem, unit, 1, found)
        heading = (
            _with_meaning(Heading(None, unit, 1, found, foreign))
            if complete and not "".join(rest).isdigit()
            else None
        )
        if heading:
            return heading
        # A short word at the end of an unknown heading is as likely anything else as a unit.
        if unit is None or (
            seen.unit is None and not "".join(rest).isdigit() and unit.name not in ("in", "m", "K", "SG")
        ):
            seen = Heading(None, unit, 1, found, foreign)
    return seen


def _unit_candidates(tokens: list[str]) -> Iterator[tuple[list[str], Unit | None]]:
    """Yield the tokens with no unit, and then less each run of them that spells a unit, longest and last first."""
    if (
        tokens[1:]
        and tokens[-1] == "in"
        and _concepts_in(tokens[:-1])[0] & {"level", "gauge", "ullage", "water"}
    ):
        tokens = [*tokens[:-1], "inch"]
    yield tokens, None
    for length in range(min(len(tokens), 4), 0, -1):
        for start in range(len(tokens) - length, -1, -1):
            if unit := units_by_spelling().get("".join(tokens[start : start + length])):
                yield tokens[:start] + tokens[start + length :], unit


def _concepts_in(tokens: list[str]) -> tuple[frozenset[str], bool, bool]:
    """Return the concepts of the tokens, whether any word is not English, and whether every word is known."""
    english, foreign = concepts("english"), concepts("foreign")
    words: list[str] = []
    at, complete = 0, True
    while at < len(tokens):
        # A unit is never the end of the word before it: "Net (t)" is not "nett".
        ends = (
            end
            for end in range(min(len(tokens), at + 5), at, -1)
            if end == at + 1
            or tokens[end - 1] not in units_by_spelling()
            or "".join(tokens[at:end]) in phrases()
        )
        end = next(
            (end for end in ends if (word := "".join(tokens[at:end])) in english or word in foreign), None
        )
        parts = ["".join(tokens[at:end])] if end else _split_compound(tokens[at])
        words += parts
        at, complete = end or at + 1, complete and bool(parts)
    found = frozenset(english.get(word) or foreign[word] for word in words) - {"filler"}
    return (
        found,
        any(word not in english and foreign[word] not in ("filler", "id") for word in words),
        complete,
    )


@lru_cache(maxsize=20_000)
def _split_compound(word: str) -> list[str]:
    """Return the known words that make up Bruttogewicht or grossweight; nothing unless they make up all of it."""
    for end in range(min(len(word), 20), 0, -1):
        head, tail = word[:end], word[end:]
        known = head in concepts("english") or head in concepts("foreign")
        if known and (end > 2 or not head.isascii() or (not tail and head in ("no", "id", "nr", "wt"))):
            if not tail:
                return [head]
            if len(tail) < 40 and (rest := _split_compound(tail)):
                return [head, *rest]
    return []


def _with_meaning(heading: Heading) -> Heading | None:
    """Return the heading with the meaning of its concepts, or None.

    Concepts that only say whose reading it is are passed over if need be, at the cost of a higher rank.
    """
    found, unit = heading.concepts - {"utc"}, heading.unit
    basis = heading.base
    if "relative" in found and basis == "60F" and not unit:
        found, heading = found - {"relative"} | {"density"}, replace(heading, unit=UNITS["SG"])
    found = found.difference(_BASIS_BY_CONCEPT)
    if basis == "absolute":
        found |= {"absolute"}
    for about in ("unit", "quality", "status"):
        if about in found and not (about == "unit" and unit):
            return replace(heading, meaning=about)
    for rank, passed in enumerate((set(), {"id"}, _OWNER_CONCEPTS, _OWNER_CONCEPTS | _READING_CONCEPTS)):
        meaning = _meanings_by_concepts().get(found - passed) if found - passed else None
        names_something = meaning == "reference" or (meaning in FIELDS and FIELDS[meaning].type == "text")
        if meaning and (rank < 2 or not names_something) and (rank < 3 or meaning == "time"):
            if rank == 1 and meaning not in (*_PLAIN_MEANINGS.split(), "from", "to", "ticket", "sample"):
                continue
            return _at_basis(replace(heading, meaning=meaning, rank=max(rank, 1)), basis)
    return None


def _at_basis(heading: Heading, basis: str | None) -> Heading | None:
    """Return the heading at a reference temperature, or None if it is no volume or density and so cannot have one."""
    meaning, is_api = heading.meaning, heading.unit == UNITS["API"]
    if meaning in ("density_kg_m3", "density15_kg_m3"):
        if is_api and basis in (None, "60F") and "observed" not in heading.concepts:
            return replace(heading, meaning="api_gravity")
        if basis == "60F":
            return replace(heading, meaning="density_kg_m3", at_c=round(28 / 1.8, 9))
        return replace(heading, meaning=f"density{basis[:2]}_kg_m3") if basis else heading
    if basis not in _VOLUME_BY_BASIS:
        return heading
    if meaning in ("volume_m3", "standard_volume", "net_volume", "quantity", "gross", "net", "total_amount"):
        return replace(heading, meaning=_VOLUME_BY_BASIS[basis])
    return heading if meaning in ("total", "opening", "closing", "rate", "rate_m3_h") else None
