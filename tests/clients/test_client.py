import asyncio
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import hemo_client
from hemo_client import AsyncClient, Client, HemoError, ModelOutput, Reading, Recording, Waveform
from hemo_server.local import local_server
from tests.support.serving import assert_same_output, bed


class Blocking:
    """Runs an AsyncClient's calls to their end, so that each test covers both twins."""

    def __init__(self, *arguments, **options):
        self._open = lambda: AsyncClient(*arguments, **options)

    def __getattr__(self, name):
        async def call(*arguments, **options):
            async with self._open() as client:
                answer = getattr(client, name)(*arguments, **options)
                return [one async for one in answer] if name == "monitor" else await answer

        return lambda *arguments, **options: asyncio.run(call(*arguments, **options))

    def close(self):
        pass


@pytest.fixture(params=[Client, Blocking])
def connect(request):
    opened = []

    def open_client(*arguments, **options):
        opened.append(request.param(*arguments, **options))
        return opened[-1]

    yield open_client
    for client in opened:
        client.close()


@pytest.fixture
def unused_address():
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


def test_importing_the_sdk_loads_neither_onnxruntime_nor_scipy():
    script = "import sys, hemo_client; sys.exit(bool({'onnxruntime', 'scipy'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_estimate_and_monitor_agree(connect, address):
    client = connect(address)
    result = client.estimate(bed(), model="toy")
    reading = bed().readings[0]
    assert np.median(result.beats["ABP"].systolic) == pytest.approx(reading.systolic, abs=3)
    assert_same_output(list(client.monitor(bed().chunks(seconds=1), model="toy")), result, 0.1)


def test_waveforms_can_be_left_out(connect, address):
    client = connect(address)
    results = [client.estimate(bed(), waveforms=False)]
    results += client.monitor(bed().chunks(5), waveforms=False)
    assert not any(result.waveforms for result in results)
    assert len(results[0].beats["ABP"]) > 20


def test_models_are_listed_and_described(connect, address):
    client = connect(address)
    listed = {model.id.name: model for model in client.list_models()}
    cuffed, toy = listed["cuffed"], client.describe_model("toy@production")
    assert (cuffed.required_signals, cuffed.helping_signals) == (("PPG",), ("ECG",))
    assert cuffed.needs_cuff
    assert toy.id == listed["toy"].id == client.estimate(bed(12), "toy").model
    assert (toy.versions, toy.aliases) == ((1, 2), {"production": 1})
    assert toy.outputs == (ModelOutput("ABP", "mmHg", "waveform"),)
    assert (toy.rate_hz, toy.window_s, toy.scores) == (125, 8, {"test": {"mae": 6.5}})
    assert "toy" in toy.card


@pytest.mark.parametrize(
    ("recording", "model", "kind", "reason"),
    [
        (bed(12), "absent", "ModelNotFoundError", "MODEL_NOT_FOUND"),
        (Recording(ppg=Waveform([1.0] * 99, 0)), "", "InvalidInputError", "INVALID_RATE"),
        (Recording(ppg=Waveform([1.0] * 999, 0.008)), "", "InvalidInputError", "INVALID_RATE"),
        (Recording(ppg=Waveform([1.0], "125")), "", "InvalidInputError", "INVALID_INPUT"),
        (Recording(ppg=np.ones(9)), "", "InvalidInputError", "INVALID_INPUT"),
        ("bed7.csv", "", "InvalidInputError", "INVALID_INPUT"),
        (Recording(readings=[(120, 80)]), "", "InvalidInputError", "INVALID_INPUT"),
        (
            Recording(readings=[Reading(80, 120, at_s=1)]),
            "",
            "InvalidInputError",
            "INVALID_READING",
        ),
        (
            Recording(ecg=Waveform([1.0] * 99, 125), ppg=Waveform([1.0] * 99, 125, 1.7e9)),
            "",
            "InvalidInputError",
            "INVALID_TIME",
        ),
    ],
)
def test_failures_are_typed(connect, address, recording, model, kind, reason):
    client = connect(address)
    for call in (client.estimate, lambda chunk, name: list(client.monitor([chunk], name))):
        with pytest.raises(getattr(hemo_client, kind)) as caught:
            call(recording, model)
        assert caught.value.reason == reason


def test_a_server_that_is_not_there_is_given_up_on(connect, unused_address):
    client = connect(unused_address, retries=1)
    for call in (client.estimate, lambda chunk: list(client.monitor([chunk]))):
        with pytest.raises(hemo_client.UnavailableError, match=unused_address):
            call(bed(12))


def test_a_replica_that_is_down_is_passed_over(connect, address, unused_address):
    client = connect([unused_address, address], retries=0)
    assert all(client.estimate(bed(12)).spans for _ in range(3))


def test_a_call_has_a_deadline(connect):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = connect(f"127.0.0.1:{silent.getsockname()[1]}", timeout_s=0.2)
        with pytest.raises(hemo_client.DeadlineExceededError):
            client.estimate(bed(12))
        with pytest.raises(hemo_client.UnavailableError):
            list(client.monitor([bed(12)], reconnect_s=0))


def test_what_is_beyond_the_servers_limits_is_streamed(connect, toys, client):
    recording = bed(150, (70.0,))
    with local_server(toys, max_request_s=60) as small:
        streamed = connect(small).estimate(recording)
    assert streamed.model.name == "cuffed"  # From the start, though the cuff comes late.
    assert_same_output([streamed], client.estimate(recording), 0.1)


def test_more_readings_than_one_request_may_hold_are_streamed(client):
    readings = [Reading(120, 80, at_s=10 + index / 1000) for index in range(1200)]
    result = client.estimate(replace(bed(), readings=readings), "toy")
    assert np.median(result.beats["ABP"].systolic) == pytest.approx(120, abs=3)


def test_a_failing_source_is_flushed_before_its_error_is_raised(client):
    def chunks():
        yield from bed(12).chunks(1)
        raise OSError("cable")

    updates = []
    with pytest.raises(OSError, match="cable"):
        for update in client.monitor(chunks(), "toy"):
            updates.append(update)
    assert updates[-1].answered_until_s == 12


def test_a_source_may_use_its_buffer_again(client):
    def chunks():
        buffer = np.empty(125, np.float32)
        for second in range(40):
            buffer[:] = bed().ppg.between(second, second + 1).samples
            yield Recording(ppg=Waveform(buffer, 125, second))

    expected = client.estimate(Recording(ppg=bed().ppg), "toy")
    assert_same_output(list(client.monitor(chunks(), "toy")), expected, 0.1)


def test_threads_share_a_client(client):
    def follow(seed):
        updates = list(client.monitor(bed(20, seed=seed).chunks(1), "toy"))
        assert_same_output(updates, client.estimate(bed(20, seed=seed), "toy"), 0.1)

    with ThreadPoolExecutor(6) as threads:
        assert len(list(threads.map(follow, range(6)))) == 6


@pytest.mark.parametrize(
    ("address", "options", "reason"),
    [
        ("http://localhost:1", {}, "INVALID_ADDRESS"),
        ("localhost:99999", {}, "INVALID_ADDRESS"),
        ([], {}, "INVALID_ADDRESS"),
        ("hemo.invalid:1", {"token": "secret-token"}, "INSECURE_TOKEN"),
        ("localhost", {"token": "two words"}, "INVALID_CREDENTIALS"),
        ("localhost", {"tls": hemo_client.Tls(ca=__file__)}, "INVALID_CREDENTIALS"),
    ],
)
def test_a_client_that_cannot_work_is_refused_before_it_connects(address, options, reason):
    with pytest.raises(HemoError) as caught:
        Client(address, **options)
    assert caught.value.reason == reason


def test_a_closed_client_says_so(client):
    client.close()
    with pytest.raises(HemoError, match="closed"):
        client.list_models()
