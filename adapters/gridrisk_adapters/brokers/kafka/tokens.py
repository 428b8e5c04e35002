"""Access tokens for Kafka's SASL mechanism OAUTHBEARER, by OAuth 2's grant of client credentials."""

import asyncio
import base64
import math
import ssl
import time
from urllib.parse import quote_plus, urlsplit

import aiohttp
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError

from gridrisk_adapters.common.messages import Credentials

_TIMEOUT = aiohttp.ClientTimeout(total=8)
_SHARE_OF_LIFETIME_USED = 0.8
_LIFETIME_IF_UNSTATED_S = 60


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """The tokens that an endpoint gives to the client whose ID and secret are the login of `client`."""

    def __init__(self, url: str, client: Credentials, scope: str | None) -> None:
        self._url = url
        self._tls: ssl.SSLContext | bool = client.tls or True
        # RFC 6749 has both parts form-encoded first.
        login = f"{quote_plus(client.username or '')}:{quote_plus(client.password or '')}"
        self._headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
        self._form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        self._token = ""
        self._renew_s = -math.inf
        self._fetching = asyncio.Lock()

    async def token(self) -> str:
        """Return a token that has not nearly expired. A failure is raised as one of Kafka's connection."""
        async with self._fetching:
            if (asked_s := time.time()) >= self._renew_s:
                self._token, lifetime_s = await self._fetch()
                self._renew_s = asked_s + _SHARE_OF_LIFETIME_USED * lifetime_s
            return self._token

    async def _fetch(self) -> tuple[str, float]:
        # The answer, and the client's own errors, may hold secrets, so no message repeats them.
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT, headers=self._headers) as session,
                session.post(self._url, data=self._form, ssl=self._tls, allow_redirects=False) as response,
            ):
                if response.status == 200:
                    answer = await response.json()
                    return str(answer["access_token"]), float(
                        answer.get("expires_in", _LIFETIME_IF_UNSTATED_S)
                    )
                cause = f"it answered {response.status}"
        except (aiohttp.ClientError, OSError) as error:
            cause = type(error).__name__
        except (KeyError, TypeError, ValueError):
            cause = "its answer holds none"
        raise KafkaConnectionError(f"no access token from {urlsplit(self._url).netloc}: {cause}")
