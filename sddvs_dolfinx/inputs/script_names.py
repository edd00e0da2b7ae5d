"""What the user's script calls its objects. It words and prompts warnings, and decides nothing."""

import contextlib
import inspect
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

#: Our own frames, and those of the decorators on them.
_OURS = str(Path(__file__).parents[1]) + os.sep, contextlib.__file__


def script_variables() -> Iterator[tuple[str, Any]]:
    """The variables where the library was called from, with the attributes of a ``self``."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame = frame.f_back
    if frame is not None:
        own = dict(frame.f_locals)
        yield from own.items()
        yield from getattr(own.get("self"), "__dict__", {}).items()
        yield from (
            (name, value) for name, value in list(frame.f_globals.items()) if name not in own
        )
