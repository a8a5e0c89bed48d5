"""The slow lane: long work, done a slice at a time between the live beds' messages.

A thread would fight the event loop for the interpreter lock and delay every bed by milliseconds
at each numpy call. Here one slice runs in each turn of the loop, and all waiting beds in between.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable

from hemo_signals import Recording, Result

LIVE_CHUNK_S = 5.0  # A stream's message of up to this much signal is answered at once.

_SLICE_CPU_S = 0.02
_FIRST_SLICE_S = 32.0
_LONGEST_SLICE_S = 120.0


class SlowLane:
    def __init__(self) -> None:
        self._turn = asyncio.Lock()  # First come, first served, so requests share the lane evenly.
        self._slices_s: dict[str, float] = {}

    async def run(
        self, recording: Recording, model_name: str, work: Callable[[Recording, bool], list[Result]]
    ) -> AsyncIterator[tuple[list[Result], bool]]:
        """Yield `work(slice, is_last)` with `is_last`, for slices that suit the model's cost."""
        from_s, done_s, end_s = -math.inf, recording.start_s, recording.end_s
        while from_s < math.inf:
            async with self._turn:
                await asyncio.sleep(0)  # A call whose deadline has passed is cancelled here.
                slice_s = self._slices_s.get(model_name, _FIRST_SLICE_S)
                is_last = done_s + slice_s >= end_s
                to_s = math.inf if is_last else done_s + slice_s
                started = time.thread_time()
                results = work(recording.between(from_s, to_s), is_last)
                if not is_last:
                    self._adapt(model_name, slice_s, time.thread_time() - started)
            yield results, is_last
            from_s = done_s = to_s

    def _adapt(self, model_name: str, slice_s: float, cpu_s: float) -> None:
        fitting_s = slice_s * min(_SLICE_CPU_S / max(cpu_s, 1e-6), 2.0)
        self._slices_s[model_name] = min(max(fitting_s, LIVE_CHUNK_S), _LONGEST_SLICE_S)
