"""Usage: python_load.py URL POOL. Scores from 32 tasks until its input closes. Any loss raises."""

import asyncio
import json
import random
import sys
from pathlib import Path

from tcrm import AsyncClient


async def main(url: str, pool_path: str) -> None:
    pool = json.loads(Path(pool_path).read_text("utf-8"))
    tally = {"right": 0, "wrong": 0}
    closed = asyncio.create_task(asyncio.to_thread(sys.stdin.read))

    async def work(client: AsyncClient) -> None:
        while not closed.done():
            picks = random.sample(pool, 4)
            rewards = await client.score([pick["item"] for pick in picks])
            errors = [abs(r - pick["reward"]) for r, pick in zip(rewards, picks, strict=True)]
            tally["right" if max(errors) < 1e-4 else "wrong"] += 1

    async with AsyncClient(url, retry_seconds=30) as client:
        await asyncio.gather(*(work(client) for _ in range(32)))
    print(json.dumps(tally))


asyncio.run(main(*sys.argv[1:]))
