"""One bed's stream as the client sees it, free of I/O: what to send next, and what to send again.

A checkpoint is a response's calibration. With it and the pieces from one warm-up before its
`answered_until_s`, any replica carries on exactly where that response ended.
"""

import math
import time
from collections import deque
from typing import NamedTuple

from hemo.v1.hemodynamics_pb2 import HemodynamicsResponse, WaveformRequest
from hemo.v1.results_pb2 import FLAG_CLOCK_JUMP
from hemo.v1.signals_pb2 import Waveform
from hemo_client.backoff import Backoff
from hemo_client.splitting import sampled_span_s
from hemo_signals import HemoError, Recording
from hemo_wire.requests import encode_request

_MAX_UNANSWERED = 32  # Beyond this the source is left to wait, which is the back-pressure.
_MAX_KEPT = 50_000  # Only a sender whose time stands still gets near it.


class _Piece(NamedTuple):
    request: WaveformRequest
    end_s: float


class Replay:
    def __init__(
        self,
        opening: WaveformRequest,
        *,
        timeout_s: float,
        reconnect_s: float,
        first_retries: float,
    ) -> None:
        """`opening` holds the fields that each connection's first request carries."""
        self._opening = opening
        self._timeout_s = timeout_s
        self.stall_check_s = min(timeout_s / 4, 30.0)
        self._reconnect_s = reconnect_s
        self._retries = first_retries
        self._unsent: deque[_Piece] = deque()
        self._in_flight: deque[_Piece] = deque()
        self._kept: deque[_Piece] = deque()  # Answered, but within the warm-up.
        self._forgotten: dict[int, Waveform] = {}  # The last of each signal.
        self._answered_count = 0
        self._answered_until_s = -math.inf
        self._outage: Backoff | None = None
        self._waiting_since: float | None = None
        self._has_ended = False
        self._source_error: BaseException | None = None

    @property
    def has_room(self) -> bool:
        return len(self._unsent) + len(self._in_flight) < _MAX_UNANSWERED

    @property
    def can_send(self) -> bool:
        """Whether `next_request` has something to say.

        A new or recovering connection sends one request at a time, since a write that crosses a
        refusal on the wire makes gRPC lose the refusal's reason.
        """
        if self._in_flight and (self._outage is not None or not self._answered_count):
            return False
        return bool(self._unsent) or self._has_ended

    @property
    def is_stalled(self) -> bool:
        """Whether the caller has waited too long for an answer that is due."""
        is_due = bool(self._in_flight) or self._has_ended
        since = self._waiting_since
        return is_due and since is not None and time.monotonic() - since > self._timeout_s

    def add(self, piece: Recording) -> None:
        # Encoding copies the samples, so the caller may use its buffer again.
        self._unsent.append(_Piece(encode_request(piece), sampled_span_s(piece)[1]))

    def end(self, source_error: BaseException | None = None) -> None:
        self._has_ended, self._source_error = True, source_error

    def finish(self) -> None:
        """Raise what the source raised, now that all it gave before has been answered."""
        if self._source_error is not None:
            raise self._source_error

    def next_request(self) -> WaveformRequest | None:
        """Return the next request, or None when it is time to close the sending side."""
        if not self._in_flight and self._waiting_since is not None:
            self.listen()
        if not self._unsent:
            return None
        is_first = not (self._in_flight or self._answered_count)
        self._in_flight.append(self._unsent.popleft())
        request = self._in_flight[-1].request
        if not is_first:
            return request
        first = WaveformRequest()
        first.MergeFrom(self._opening)
        first.MergeFrom(request)
        # An empty waveform shows a signal that has gone quiet, so that routing stays as it was.
        for signal in self._forgotten.keys() - {wave.signal for wave in request.waveforms}:
            last = self._forgotten[signal]
            first.waveforms.add(
                signal=last.signal, lead=last.lead, rate_hz=last.rate_hz, start_s=last.start_s
            )
        return first

    def listen(self) -> None:
        """Note that the caller starts to wait. Its own slowness is no stall of the server's."""
        self._waiting_since = time.monotonic()

    def receive(self, response: HemodynamicsResponse) -> bool:
        """Take in a response, and return whether it holds new output."""
        self._waiting_since = None
        if self._retries < math.inf:  # From now on only reconnect_s limits the tries.
            self._retries, self._outage = math.inf, None
        has_output = bool(response.spans)
        while self._answered_count < response.requests_answered and self._in_flight:
            self._kept.append(self._in_flight.popleft())
            self._answered_count += 1
        if has_output:
            has_jumped = any(FLAG_CLOCK_JUMP in span.flags for span in response.spans)
            if has_jumped or response.answered_until_s < self._answered_until_s:
                self._forget_old_clock()
            self._opening.calibration = response.calibration
            self._answered_until_s = response.answered_until_s
            self._forget_before(response.answered_until_s - response.warm_up_s)
        while len(self._kept) > _MAX_KEPT:
            self._kept.popleft()
        if has_output or not (self._in_flight or self._unsent):
            self._outage = None
        return has_output

    def rewind(self, error: HemoError) -> float:
        """Prepare for a new connection and return the pause before it, or raise `error`."""
        self._outage = self._outage or Backoff(retries=self._retries, seconds=self._reconnect_s)
        pause_s = self._outage.pause_s(error)
        self._unsent = self._kept + self._in_flight + self._unsent
        self._kept, self._in_flight = deque(), deque()
        self._answered_count = 0
        self._waiting_since = None
        return pause_s

    def _forget_before(self, time_s: float) -> None:
        while self._kept and self._kept[0].end_s <= time_s:
            self._forgotten |= {
                wave.signal: wave for wave in self._kept.popleft().request.waveforms
            }

    def _forget_old_clock(self) -> None:
        """Drop what came before a clock was set back. Sent again, it would lie in the future."""
        starts_s: dict[tuple[int, str], float] = {}
        old_count = 0
        for index, piece in enumerate(self._kept):
            own_s = {(wave.signal, wave.lead): wave.start_s for wave in piece.request.waveforms}
            if any(start_s < starts_s.get(name, -math.inf) for name, start_s in own_s.items()):
                old_count, starts_s = index, {}
            starts_s |= own_s
        for _ in range(old_count):
            self._kept.popleft()
