"""The parts of a page. Any text that is not `Html` is escaped, so users' text stays text."""

import html
import math
from collections.abc import Collection, Mapping, Sequence
from importlib.resources import files
from itertools import zip_longest

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"  # the browser then loads and runs nothing
_LONGEST_TEXT = 600


class Html(str):
    """Markup that this package made."""


def tag(name: str, *children: object, **attributes: object) -> Html:
    """`name` may end in classes, as in "p.note". Children that are None are left out."""
    name, *classes = name.split(".")
    attributes |= {"class": " ".join(classes)} if classes else {}
    given = "".join(f' {key}="{html.escape(str(x))}"' for key, x in attributes.items())
    inner = "".join(x if isinstance(x, Html) else _text(x) for x in children if x is not None)
    return Html(f"<{name}{given}>{inner}</{name}>")


def _text(value: object) -> str:
    text = str(value)
    text = text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"
    return html.escape("".join(c if c.isprintable() else " " for c in text))


def page(title: str, subtitle: str, *sections: Html | None) -> str:
    style = files(__package__).joinpath("style.css").read_text("utf-8")
    head = Html(
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
    )
    return "<!doctype html>\n" + tag(
        "html",
        tag("head", head, tag("title", title), tag("style", Html(style))),
        tag("body", tag("header", tag("h1", title), tag("p", subtitle)), tag("main", *sections)),
        lang="en",
    )


def section(title: str, note: str, *content: Html | None) -> Html:
    return tag("section", tag("h2", title), tag("p.note", note), *content)


def tiles(*figures: tuple[str, str, str]) -> Html:
    """Each is a label, a figure and a remark."""
    return tag(
        "dl.tiles",
        *(tag("div", tag("dt", x), tag("dd", y), tag("dd.note", z)) for x, y, z in figures),
    )


def table(columns: Mapping[str, Sequence[object]], remarks: Sequence[str] = ()) -> Html:
    """The first column holds words, and the others figures. A row's remark has a line to itself."""
    rows = [tag("thead", tag("tr", *(tag("th", name) for name in columns)))]
    for cells, remark in zip_longest(zip(*columns.values(), strict=True), remarks):
        below = tag("tr", tag("td.note", remark, colspan=len(columns))) if remark else None
        rows.append(tag("tbody", tag("tr", *(tag("td", x) for x in cells)), below))
    return tag("div.scroll", tag("table", *rows))


def bars(values: Collection[float], tone: str) -> list[Html]:
    """Table cells, each with its figure and a bar to the scale of the largest."""
    most = max((x for x in values if math.isfinite(x)), default=0)
    shares = (100 * x / most if 0 < x < math.inf else 0 for x in values)
    return [
        tag(
            "div.bar",
            tag("span", tag(f"i.{tone}", style=f"width:{share:.1f}%")),
            tag("b", figure(x)),
        )
        for x, share in zip(values, shares, strict=True)
    ]


def figure(value: float) -> str:
    """At least three significant digits, down to the fourth decimal, and nothing if not finite."""
    if not math.isfinite(value):
        return ""
    decimals = min(max(2 - math.floor(math.log10(abs(value))), 0), 4) if value else 0
    return f"{value:,.{decimals}f}" if round(value, decimals) else "0"


def gap_figure(gap: float) -> str:
    """Rounded up, so that what is shown is still proven."""
    if not math.isfinite(gap):
        return ""
    scale = 10.0 ** min(2 - math.floor(math.log10(max(gap, 1e-4))), 4)
    return figure(math.ceil(gap * scale) / scale)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
