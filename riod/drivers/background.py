"""Jobs that run on the asyncio loop for the length of an `async with` block."""

import asyncio
from collections.abc import Coroutine, Iterable, Sequence
from typing import Any, Self

Job = Coroutine[Any, Any, object]


class Background:
    """Runs `jobs()` inside `async with`. A job's error is raised at the end, or by `check`."""

    _tasks: Sequence[asyncio.Task[object]] = ()

    def jobs(self) -> Iterable[Job]:
        """What to run, each until it is cancelled."""
        raise NotImplementedError

    async def __aenter__(self) -> Self:
        self._tasks = [asyncio.create_task(job) for job in self.jobs()]
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        self.check()

    def check(self) -> None:
        """Raise the error that stopped a job, if one did."""
        for task in self._tasks:
            if task.done() and not task.cancelled():
                task.result()
