"""A client for the tcrm reward server. The trainer adapters are in `tcrm.trl` and `tcrm.verl`."""

from ._client import AsyncClient, Client
from ._protocol import TcrmError

__all__ = ["AsyncClient", "Client", "TcrmError"]
