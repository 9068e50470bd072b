"""Items and options are those of the HTTP API; write `lambda_` for `lambda`."""

import asyncio
import os
import re
import time
from collections.abc import Iterable, Mapping
from typing import Any

import httpx

from ._protocol import (
    Attempts,
    Item,
    StepsResult,
    TcrmError,
    TrajectoryResult,
    ValuesResult,
    batches,
    check_vocabulary,
    read_reply,
)

MAX_CONNECTIONS = 64


class _Settings:
    def __init__(
        self,
        url: str,
        *,
        api_key: str | None = None,
        batch_size: int = 256,
        timeout: float = 900,
        retry_seconds: float = 300,
    ) -> None:
        """
        Args:
            url: Of the server, as in `http://tcrm:8080`.
            api_key: By default, `TCRM_API_KEY`.
            batch_size: A longer list of items is sent as several requests.
            timeout: Seconds to wait for one reply.
            retry_seconds: How long to keep trying a server that is busy, starting or gone.
        """
        if not url.startswith(("http://", "https://")):
            raise TcrmError("the server's URL must look like http://host:8080")
        if batch_size < 1:
            raise TcrmError("batch_size must be at least 1")
        key = (api_key or os.environ.get("TCRM_API_KEY", "")).strip()
        if not re.fullmatch("[!-~]*", key):
            raise TcrmError("the API key must be printable ASCII with no spaces")
        headers = {"content-type": "application/json"} | (
            {"authorization": f"Bearer {key}"} if key else {}
        )
        self._batch_size = batch_size
        self._retry_seconds = retry_seconds
        self._connect(
            base_url=url,
            headers=headers,
            timeout=httpx.Timeout(timeout, connect=min(timeout, 10)),
            limits=httpx.Limits(max_connections=MAX_CONNECTIONS),
        )

    def _connect(self, **settings: Any) -> None:
        raise NotImplementedError


class Client(_Settings):
    """Each method returns one result for each item, in order, or raises `TcrmError`."""

    def score(self, items: Iterable[Item], **options: Any) -> list[float]:
        return [float(result["reward"]) for result in self._post("score", items, options)]

    def trajectory(self, items: Iterable[Item], **options: Any) -> list[TrajectoryResult]:
        return self._post("trajectory", items, options)

    def steps(self, items: Iterable[Item], **options: Any) -> list[StepsResult]:
        return self._post("steps", items, options)

    def values(self, items: Iterable[Item], **options: Any) -> list[ValuesResult]:
        return self._post("values", items, options)

    def info(self) -> dict[str, Any]:
        return self._call("GET", "info")

    def check_vocabulary(self, tokenizer: Any) -> None:
        """Raises unless ids from this transformers tokenizer mean the same to the server."""
        check_vocabulary(self.info(), tokenizer)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _connect(self, **settings: Any) -> None:
        self._http = httpx.Client(**settings)

    def _post(self, route: str, items: Iterable[Item], options: Mapping[str, Any]) -> list[Any]:
        return [
            result
            for batch in batches(items, options, self._batch_size)
            for result in batch.results(self._call("POST", route, batch.body, batch.start))
        ]

    def _call(
        self, method: str, route: str, body: bytes | None = None, start: int = 0
    ) -> dict[str, Any]:
        attempts = Attempts(self._retry_seconds, start)
        while True:
            try:
                response = self._http.request(method, route, content=body)
            except httpx.TransportError as error:
                time.sleep(attempts.pause_after(error))
                continue
            if response.status_code == 200:
                return read_reply(response)
            time.sleep(attempts.pause_after(response))


class AsyncClient(_Settings):
    """As `Client`. The batches of one call run concurrently, so that replicas share them."""

    async def score(self, items: Iterable[Item], **options: Any) -> list[float]:
        return [float(result["reward"]) for result in await self._post("score", items, options)]

    async def trajectory(self, items: Iterable[Item], **options: Any) -> list[TrajectoryResult]:
        return await self._post("trajectory", items, options)

    async def steps(self, items: Iterable[Item], **options: Any) -> list[StepsResult]:
        return await self._post("steps", items, options)

    async def values(self, items: Iterable[Item], **options: Any) -> list[ValuesResult]:
        return await self._post("values", items, options)

    async def info(self) -> dict[str, Any]:
        return await self._call("GET", "info")

    async def check_vocabulary(self, tokenizer: Any) -> None:
        check_vocabulary(await self.info(), tokenizer)

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _connect(self, **settings: Any) -> None:
        self._http = httpx.AsyncClient(**settings)
        # httpx's own waiting list takes quadratic time, and a PPO step is thousands of calls.
        self._slots = asyncio.Semaphore(MAX_CONNECTIONS)

    async def _post(
        self, route: str, items: Iterable[Item], options: Mapping[str, Any]
    ) -> list[Any]:
        parts = list(batches(items, options, self._batch_size))
        calls = [asyncio.ensure_future(self._call("POST", route, p.body, p.start)) for p in parts]
        try:
            replies = await asyncio.gather(*calls)
        finally:
            for call in calls:
                call.cancel()
        return [
            result
            for part, reply in zip(parts, replies, strict=True)
            for result in part.results(reply)
        ]

    async def _call(
        self, method: str, route: str, body: bytes | None = None, start: int = 0
    ) -> dict[str, Any]:
        attempts = Attempts(self._retry_seconds, start)
        while True:
            try:
                async with self._slots:
                    response = await self._http.request(method, route, content=body)
            except httpx.TransportError as error:
                await asyncio.sleep(attempts.pause_after(error))
                continue
            if response.status_code == 200:
                return read_reply(response)
            await asyncio.sleep(attempts.pause_after(response))
