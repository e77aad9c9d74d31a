"""What a notebook shows of an image or a scan."""

from html import escape
from typing import Any

from emitomo._core.errors import withheld

from .figures import as_data_url
from .show import show

_MOST_BINS = 10**8


def as_html(thing: Any) -> str:
    """A list of events would have to be read to its end, so it is drawn only by `show`."""
    text = f"<p><code>{escape(repr(thing))}</code></p>"
    first = getattr(thing, "parts", [thing])[0]
    if hasattr(first, "events") or (hasattr(first, "counts") and first.counts.size > _MOST_BINS):
        return text
    with withheld():
        picture = as_data_url(show(thing), dpi=70)
    return f'{text}<img src="{picture}" alt="{escape(type(thing).__name__)}">'
