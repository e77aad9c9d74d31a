"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str, steps: int | None, *, show: bool) -> Iterator[Callable[[], None]]:
    """Yield a function that marks one step as done. The bar goes to standard error."""
    if not show:
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    # With a refresh at each step, no extra thread competes with the kernels.
    with Progress(console=Console(stderr=True), auto_refresh=False) as bar:
        task = bar.add_task(label, total=steps)
        yield lambda: bar.update(task, advance=1, refresh=True)
