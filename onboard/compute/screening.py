"""The screening step, as a job for a core. It pickles, for a core may do it in a process of its own."""

from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.base import plugins


@cache
def _step(name: str, source: plugins.PluginFile | None) -> Any:
    """Looking an entry point up takes longer than most steps do."""
    return plugins.find("screening", name)


def load(name: str) -> None:
    _step(name, plugins.source_of(name))


def keeps(name: str, pixels: NDArray[Any]) -> bool:
    """The step sees the pixels read-only, so that it cannot change what is compressed."""
    step, view = _step(name, plugins.source_of(name)), pixels.view()
    view.flags.writeable = False
    answer = plugins.call_here(name, partial(step, view), plugins.time_limit_s(step))
    if not isinstance(answer, bool | np.bool_):
        found = f"an array of shape {answer.shape}" if isinstance(answer, np.ndarray) else f"{answer!r:.80}"
        raise plugins.PluginError(f"the plug-in {name} must return True or False for a strip, and returned {found}")
    return bool(answer)
