"""How values are written for people."""


def cell_text(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.1e}" if 0 < abs(value) < 1e-4 else f"{value:.4f}"
    if isinstance(value, list):
        return ", ".join(map(cell_text, value))
    return " ".join(str(value).splitlines())
