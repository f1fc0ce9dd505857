"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def bar(
    num_steps: int, shown: bool, label: str = "Filtering", leave: bool = True
) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with the number of steps done since its last call."""
    if not shown:
        yield int
        return
    from tqdm.auto import tqdm

    with tqdm(total=num_steps, desc=label, unit="step", leave=leave) as meter:
        yield meter.update
