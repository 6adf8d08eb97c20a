"""What is usual where a site lies, as far as its time zone tells."""

from functools import cache
from importlib.resources import files

_CODE_PAGES = {
    "cp1250": "AL BA CZ HR HU PL RO SI SK",
    "cp1251": "AZ BG BY KG KZ MK RS RU TJ TM UA UZ",
    "cp1253": "CY GR",
    "cp1254": "TR",
    "cp1255": "IL",
    "cp1256": "AE BH DZ EG IQ IR JO KW LY OM QA SA",
    "cp1257": "EE LT LV",
    "cp874": "TH",
    "cp932": "JP",
    "gb18030": "CN",
    "cp949": "KR",
    "cp950": "HK TW",
}
CODE_PAGES = ("cp1252", *_CODE_PAGES, "cp866", "koi8-r", "cp850", "mac-roman")


@cache
def country_of(timezone: str) -> str | None:
    """Return the two-letter code of the time zone's country, or None."""
    listed = files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    zones = (line.split("\t") for line in listed.splitlines() if not line.startswith("#"))
    return next((zone[0] for zone in zones if zone[2] == timezone), "US" if timezone[:3] == "US/" else None)


def code_page_of(timezone: str) -> str:
    """Return the Windows code page that is usual in the time zone; Western European if no other is known."""
    country = country_of(timezone)
    return next((page for page, countries in _CODE_PAGES.items() if country in countries.split()), "cp1252")


def in_metric_country(timezone: str) -> bool:
    """Return whether the time zone is surely metric.

    Pounds and feet live on in the Americas, the Pacific and the British Isles.
    """
    return timezone.startswith(("Europe/", "Australia/")) and country_of(timezone) not in (None, "GB", "IE")
