"""Month names and currencies, from Unicode's locale data. Each is loaded when a cell needs it."""

import unicodedata
from functools import cache

# Where two languages share a word for different months, the earlier one has it.
_LANGUAGES = "en es de fr it pt nl sv da nb fi pl cs sk hu ro el bg ru uk tr ca"
_ABBREVIATED_TO_THREE = ("en", "es", "de")
_OTHER_MONTHS = {"mrz": 3, "sept": 9}
_OTHER_COUNTRIES = "de_CH en_IN en_ZA en_MY id_ID"
_OTHER_CURRENCIES = ("Fr", "SFr", "Rs")


def month_number(word: str) -> int | None:
    word = word.casefold()
    return _months("en").get(word) or _months(_LANGUAGES).get(word)


def is_english_month(word: str) -> bool:
    return word in _months("en")


def is_currency(text: str) -> bool:
    """Tell whether it is a currency's code, such as PLN, or a symbol in letters, such as zł."""
    if text.isascii() and text.isupper() and len(text) == 3:
        return text in _codes()
    return len(text) > 1 and text.removesuffix(".") in _symbols()


@cache
def _months(languages: str) -> dict[str, int]:
    from babel.dates import get_month_names

    month_of_word = dict(_OTHER_MONTHS)
    for language in languages.split():
        for width in ("wide", "abbreviated"):
            for context in ("format", "stand-alone"):
                for month, name in get_month_names(width, context, language).items():
                    word = name.casefold().split()[-1].removesuffix(".")
                    short = word[:3] if language in _ABBREVIATED_TO_THREE else word
                    for form in (word, short, _without_accents(word)):
                        month_of_word.setdefault(form, month)
    return month_of_word


@cache
def _codes() -> set[str]:
    """Give the codes of the currencies in use. The old ones would match too many identifiers."""
    from babel.core import get_global

    by_country = get_global("territory_currencies").values()
    return {
        code for used in by_country for code, _, end, is_tender in used if is_tender and not end
    }


@cache
def _symbols() -> set[str]:
    from babel import Locale

    locales = map(Locale.parse, f"{_LANGUAGES} {_OTHER_COUNTRIES}".split())
    symbols = {symbol for locale in locales for symbol in locale.currency_symbols.values()}
    return {symbol.removesuffix(".") for symbol in symbols} | set(_OTHER_CURRENCIES)


def _without_accents(word: str) -> str:
    letters = unicodedata.normalize("NFD", word)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
