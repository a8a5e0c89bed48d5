"""When to try again after a server was unavailable."""

import math
import random
import time

from hemo_client.errors import UnavailableError
from hemo_signals import HemoError

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 2.0


class Backoff:
    """Pauses that double, with jitter so that many beds do not all come back at once."""

    def __init__(self, *, retries: float = math.inf, seconds: float) -> None:
        self._retries = retries
        self._deadline = time.monotonic() + seconds
        self._pause_s = _FIRST_PAUSE_S

    @property
    def remaining_s(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def pause_s(self, error: HemoError) -> float:
        """Return how long to wait before the next try, or raise `error` if there is to be none."""
        pause_s = self._pause_s * random.uniform(0.75, 1.25)
        if not isinstance(error, UnavailableError) or self._retries < 1:
            raise error from None
        if pause_s >= self.remaining_s:
            raise error from None
        self._retries -= 1
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
        return pause_s
