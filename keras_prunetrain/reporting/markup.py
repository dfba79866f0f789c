"""HTML building blocks. Each escapes what it is given, unless that is already `Html`."""

import base64
import html
from collections.abc import Iterable, Sequence

from keras_prunetrain.reporting.values import number


class Html(str):
    """Markup made by this module, which needs no more escaping."""


def join(parts: Iterable[object]) -> Html:
    return Html("".join(p if isinstance(p, Html) else html.escape(str(p)) for p in parts))


def tag(name: str, *children: object, **attributes: str) -> Html:
    """An element. Write the `class` attribute as `class_`."""
    pairs = "".join(f' {k.rstrip("_")}="{html.escape(v)}"' for k, v in attributes.items())
    if name == "img":
        return Html(f"<img{pairs}>")
    return Html(f"<{name}{pairs}>{join(children)}</{name}>")


def image(data: bytes, kind: str, description: str) -> Html:
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return tag("img", src=source, alt=description)


def note(*children: object) -> Html:
    return tag("p", *children, class_="note")


def panel(title: str, *children: object, badge: str = "") -> Html:
    """A titled box. The badge says how its figures were obtained."""
    label = tag("span", badge, class_=f"badge {badge}") if badge else ""
    return tag("section", tag("h3", title, label), *children, class_="panel")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", name, scope="col") for name in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def bar(share: float | None, label: str, track: float = 1.0) -> Html:
    """A bar that fills `share` of its track, which takes `track` of the room available."""
    filled = min(number(share), 1.0) if number(share) > 0 else 0.0
    fill = tag("i", style=f"width:{filled:.1%}")
    room = tag("span", tag("b", fill, style=f"width:{track:.1%}"))
    return tag("div", tag("em", label), room, class_="bar")


def key(label: str, color: str, style: str = "solid") -> Html:
    """A legend entry with a short line of a CSS border style."""
    return tag("span", tag("i", style=f"border-top:2px {style} {color}"), label, class_="key")
