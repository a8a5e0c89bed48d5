"""Measures what a live bed costs a server: CPU time, memory and bytes, and how they grow."""

import argparse
import asyncio
import json
import os
import random
import time
from collections.abc import AsyncIterator
from pathlib import Path

from soak import chunk_at, own_server, resident_mb

from hemo_client import AsyncClient, Recording
from hemo_wire.requests import encode_request

FILL_S = 320  # A bed keeps five minutes of beats for late readings, so its memory is then full.


def cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


async def measure(address: str, pid: int, beds: int, seconds: int) -> dict[str, object]:
    everyone, models = asyncio.Barrier(beds + 1), set()
    chunks = [chunk_at(second) for second in range(FILL_S + seconds)]

    async def feed() -> AsyncIterator[Recording]:
        for chunk in chunks[:FILL_S]:
            yield chunk
        await everyone.wait()
        start = time.monotonic() + 2 * random.random()
        for second, chunk in enumerate(chunks[FILL_S:]):
            await asyncio.sleep(start + second - time.monotonic())
            yield chunk

    async def bed() -> None:
        async for update in client.monitor(feed(), "abp", wait_for_server=True):
            models.add(str(update.model))

    async with AsyncClient(address) as client, asyncio.TaskGroup() as group:
        await client.estimate(chunks[0], "abp")
        idle_mb = resident_mb(pid)
        running = [group.create_task(bed()) for _ in range(beds)]
        while everyone.n_waiting < beds or await is_working(pid):
            await asyncio.sleep(0.5)
        full_mb, before_s = resident_mb(pid), cpu_s(pid)
        await everyone.wait()
        await asyncio.wait(running)
        spent_s = cpu_s(pid) - before_s
    return {
        "models": sorted(models),
        "cpu_ms_a_bed_second": round(1000 * spent_s / beds / seconds, 2),
        "idle_worker_mb": round(idle_mb),
        "mb_a_bed": round((full_mb - idle_mb) / beds, 2),
        "request_bytes_a_bed_second": encode_request(chunks[-1]).ByteSize(),
    }


async def tenfold(address: str, pid: int) -> dict[str, object]:
    """Stream one bed for five minutes of signal, then one for fifty, as fast as they go."""
    figures: dict[str, object] = {}
    async with AsyncClient(address) as client:
        for minutes in (5, 50):
            before_s, peak_mb = cpu_s(pid), 0.0
            async for _ in client.monitor(map(chunk_at, range(60 * minutes)), "abp"):
                peak_mb = max(peak_mb, resident_mb(pid))
            spent_s = round(cpu_s(pid) - before_s, 2)
            figures[f"{minutes}_minutes"] = {"cpu_s": spent_s, "peak_mb": round(peak_mb, 1)}
    return figures


async def is_working(pid: int) -> bool:
    before_s = cpu_s(pid)
    await asyncio.sleep(1)
    return cpu_s(pid) - before_s > 0.025


def main() -> None:
    parser = argparse.ArgumentParser(description=f"{__doc__} Other flags go to hemo serve.")
    parser.add_argument("--beds", type=int, default=25)
    parser.add_argument("--seconds", type=int, default=60)
    arguments, flags = parser.parse_known_args()
    with own_server(["--max-lag-s=60", *flags]) as (address, pid):
        figures = asyncio.run(measure(address, pid, arguments.beds, arguments.seconds))
    with own_server(["--max-lag-s=60", *flags]) as (address, pid):
        figures |= asyncio.run(tenfold(address, pid))
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
