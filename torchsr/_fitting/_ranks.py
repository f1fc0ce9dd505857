"""Shares a fit among the processes that `torchrun` started."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from torch import distributed

_T = TypeVar("_T")


class Ranks:
    """This process's `rank` among `size`. Alone, it is 0 of 1."""

    def __init__(self, is_wanted: bool) -> None:
        is_wanted = is_wanted and distributed.is_available()
        is_launched = "TORCHELASTIC_RUN_ID" in os.environ and os.environ.get("WORLD_SIZE") != "1"
        if is_wanted and is_launched and not distributed.is_initialized():
            distributed.init_process_group("gloo")
        is_shared = is_wanted and distributed.is_initialized()
        self.rank = distributed.get_rank() if is_shared else 0
        self.size = distributed.get_world_size() if is_shared else 1

    def each(self, work: Callable[[], _T]) -> list[_T]:
        """What `work` gives on each rank. If it fails on one, all raise, so that none waits."""
        if self.size == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.size
        try:
            result = work()
        except Exception as error:
            distributed.all_gather_object(outcomes, (None, repr(error)))
            raise
        distributed.all_gather_object(outcomes, (result, None))
        for rank, (_, failure) in enumerate(outcomes):
            if failure:
                raise RuntimeError(f"The fit failed on rank {rank}: {failure}")
        return [result for result, _ in outcomes]
