"""Progress bars. Stages report here, and nothing is drawn unless a caller asks for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from nmsgarment.runtime.log import logger

_display: ContextVar[Progress | None] = ContextVar("display", default=None)


@contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    """Draw the bars of the stages inside this block on standard error, if they are `wanted`."""
    if not wanted or _display.get() is not None:
        yield
        return
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True)) as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


@contextmanager
def stage(description: str, steps: int) -> Iterator[Callable[[], None]]:
    """Report a stage, and yield the function to call after each step. A stage may finish in fewer steps."""
    logger.info(description)
    display = _display.get()
    if display is None:
        yield lambda: None
        return
    task = display.add_task(description, total=steps)
    yield lambda: display.advance(task)
    display.update(task, completed=steps)


@contextmanager
def hidden() -> Iterator[None]:
    """Draw no bars inside this block, whose stages are steps of another stage."""
    token = _display.set(None)
    try:
        yield
    finally:
        _display.reset(token)
