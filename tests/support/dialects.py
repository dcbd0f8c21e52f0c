"""Random loan tables, and the many ways in which people save them."""

import csv
import datetime
import gzip
import io
import zipfile
from decimal import Decimal

ENGLISH = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
SPANISH = ["ene", "feb", "mar", "abr", "may", "jun", "jul", "ago", "sep", "oct", "nov", "dic"]
DATE_STYLES = [
    lambda d: d.isoformat(),
    lambda d: f"{d}T08:30:00Z",
    lambda d: f"{d:%Y/%m/%d} 00:00:00",
    lambda d: f"{d:%d.%m.%Y}",
    lambda d: f"{d:%d/%m/%y}",
    lambda d: f"{d.month}/{d.day}/{d.year} 4:05 PM",
    lambda d: f"{d:%d}{ENGLISH[d.month - 1].upper()}{d.year}:00:00:00",
    lambda d: f"{ENGLISH[d.month - 1]} {d.day}, {d.year}",
    lambda d: f"{d.day}-{SPANISH[d.month - 1]}-{d:%y}",
]
LEVELS = ["Bäcker", "señor, jefe", 'the "firm"', "a;b", "two\nlines", "None", "10+ years", "x|y"]


def random_table(rng):
    """By column: its kind and its values. The first row settles every doubtful spelling."""
    rows = rng.randint(6, 40)

    def column(first, draw):
        return [first, *(None if rng.random() < 0.15 else draw() for _ in range(rows - 1))]

    start = datetime.date(2001, 1, 1)
    columns = {
        "Loan amount": (
            "money",
            column(Decimal("1234.50"), lambda: Decimal(rng.randint(-(10**8), 10**9)) / 100),
        ),
        "years": ("whole", column(Decimal(7), lambda: Decimal(rng.randint(0, 20_000)))),
        "ratio": ("share", column(Decimal("0.125"), lambda: Decimal(rng.randint(0, 2000)) / 1000)),
        "opened": (
            "date",
            column(
                datetime.date(2020, 3, 25), lambda: start + datetime.timedelta(rng.randint(0, 9000))
            ),
        ),
        "ocupación": ("text", column("clerk", lambda: rng.choice(LEVELS))),
        "insured": ("flag", column(True, lambda: rng.random() < 0.5)),
        "bad": ("flag", [True, False, *(rng.random() < 0.3 for _ in range(rows - 2))]),
    }
    return {name: columns[name] for name in rng.sample(list(columns), len(columns))}


def written(table, rng):
    """The table as a file's bytes, in a dialect drawn at random."""
    decimal = rng.choice(".,")
    group = rng.choice(["", "", "." if decimal == "," else ",", "\u00a0", "'"])
    negative = rng.choice(["-{}", "({})", "{}-"])
    money = rng.choice(["{}", "${}", "{} €", "EUR {}"])
    percent, date_style = rng.random() < 0.5, rng.choice(DATE_STYLES)
    truth = rng.choice([("0", "1"), ("False", "True"), ("no", "yes"), ("FALSCH", "WAHR")])
    missing, pad = rng.choice(["", "", "NA", "NULL", "?", ".", "#N/A"]), rng.choice(["", "", " "])

    def number(value, unit="{}"):
        digits = f"{abs(value):,f}".translate({ord(","): group, ord("."): decimal})
        return (negative if value < 0 else "{}").format(unit.format(digits))

    spell = {
        "money": lambda value: number(value, money),
        "whole": number,
        "share": lambda value: number(value * 100, "{}%") if percent else number(value),
        "date": date_style,
        "text": str,
        "flag": lambda value: truth[value],
    }
    body = zip(
        *(
            [pad + (missing if v is None else spell[kind](v)) + pad for v in values]
            for kind, values in table.values()
        ),
        strict=True,
    )
    rows = [[rng.choice([str, str.upper])(name) for name in table], *map(list, body)]
    if rng.random() < 0.25:
        rows = [[str(at - 1) if at else "", *row] for at, row in enumerate(rows)]
    filler = [""] * (len(rows[0]) - 1) * rng.randint(0, 1)
    if rng.random() < 0.2:
        rows.insert(rng.randint(0, 1), [name and f"X{at}" for at, name in enumerate(rows[0])])
    if rng.random() < 0.3:
        rows.insert(rng.randint(3, len(rows)), ["", *filler] if filler else [])
    if rng.random() < 0.3:
        rows[:0] = [["Loan book, March 2020", *filler], []]
    if rng.random() < 0.3:
        rows += [[], [rng.choice(["Source: core banking", "(37 rows affected)", "Total"]), *filler]]
    text = io.StringIO(newline="")
    delimiter, ending = rng.choice(",;\t|"), rng.choice(["\n", "\r\n", "\r"])
    quoting = csv.QUOTE_ALL if ending == "\r" else rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(rows)
    content = text.getvalue().encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    )
    return rng.choice([bytes, bytes, gzip.compress, zipped])(content)


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/loans.csv", content)
        archive.writestr("__MACOSX/._loans.csv", "x")
    return packed.getvalue()
