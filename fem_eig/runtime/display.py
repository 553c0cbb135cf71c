"""Showing progress: a bar in a terminal or a notebook, and occasional lines in a log."""

import sys
from importlib.util import find_spec
from typing import Any

_LOG_INTERVAL = 2.0
"""The least seconds between two lines, so that a batch job's log stays short."""


class ProgressDisplay:
    """The progress of one run, on standard error. Only rank 0 has one."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._logged = 0.0

    def show(self, elapsed: float, text: str, fraction: float | None) -> None:
        """Show what is being done, `elapsed` seconds in. A `fraction` of None leaves the bar where it is."""
        if "ipykernel" in sys.modules or sys.stderr.isatty():
            if self._bar is None:
                self._bar = _create_bar()
            if fraction is not None:
                self._bar.n = min(max(fraction, 0.0), 1.0)
            self._bar.set_description_str(text)
        elif elapsed > self._logged + _LOG_INTERVAL:
            self._logged = elapsed
            print(f"[{elapsed:6.1f} s] {text}", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()


def _create_bar() -> Any:
    if "ipykernel" in sys.modules and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm.std import tqdm
    return tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}%|{bar}| {desc}")
