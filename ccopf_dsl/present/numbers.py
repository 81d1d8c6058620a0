"""Figures as they are printed."""


def number(value: float) -> str:
    """About four significant digits, with no exponent for large values."""
    return f"{value:.1f}".removesuffix(".0") if abs(value) >= 100 else f"{value + 0.0:.4g}"


def money(cost: float) -> str:
    return f"{round(cost, 2) + 0.0:.2f} $/h"


def percent(value: float) -> str:
    """With decimals only where a loading would otherwise read as its rating."""
    return f"{value:.0f}%" if abs(value - 100) >= 1 else f"{round(value, 3 if abs(value - 100) < 0.01 else 2):g}%"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 outage" and "2,294 outages"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
