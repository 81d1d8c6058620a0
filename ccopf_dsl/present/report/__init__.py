"""A result as HTML: a self-contained page, or its opening alone for a notebook."""

import re
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ccopf_dsl.present.layout import plain
from ccopf_dsl.present.report import listings
from ccopf_dsl.present.report.opening import Opening
from ccopf_dsl.present.report.settings import settings
from ccopf_dsl.present.view import View

# With every list cut short too, this bounds the size of a page whatever its names are.
_MOST_LETTERS = 1000
_CODE = re.compile(
    r"(`[a-z ]+`|(?<= )--[a-z-]+(?: [^ (]+)?(?= \(in Python| in place)|(?<=\(in Python, ).*?(?=\)(?: |\.$)))"
)


def page(view: View) -> str:
    from ccopf_dsl.present.report.figures import figures

    parts = {"figures": figures(view), "listings": listings.details(view), "settings": settings(view)}
    return environment().get_template("page.html").render(opening=Opening(view), **parts)


def fragment(view: View) -> str:
    """It draws nothing, so that showing a result takes no time."""
    return environment().get_template("fragment.html").render(opening=Opening(view))


@cache
def environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__name__, "."),
        autoescape=True,
        finalize=_printable,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["with_code"] = _with_code
    return environment


def _with_code(step: str) -> Markup:
    """What can be pasted stands out."""
    parts = _CODE.split(_printable(step))
    return Markup().join(
        Markup("<code>{}</code>").format(one.strip("`")) if k % 2 else one for k, one in enumerate(parts)
    )


def _printable(value: object) -> str:
    if isinstance(value, Markup):
        return value
    text = plain(value)
    return text if len(text) <= _MOST_LETTERS else f"{text[:_MOST_LETTERS]}…"
