"""Writing an HTML page that needs no network and runs no script."""

from collections.abc import Iterable
from pathlib import Path

from keras_prunetrain.reporting.markup import Html, tag
from keras_prunetrain.reporting.style import STYLE
from keras_prunetrain.saving.files import write_text

_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
    f"<style>{STYLE}</style>"
)


def write_page(path: Path, title: str, parts: Iterable[Html]) -> None:
    head = tag("head", _HEAD, tag("title", title))
    page = tag("html", head, tag("body", tag("main", *parts)), lang="en")
    write_text(path, f"<!DOCTYPE html>\n{page}\n")
