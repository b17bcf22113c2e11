"""The target's side of login. There is no I/O here."""

import hmac
import secrets

from bassline.common.errors import DeniedError, ProtocolError, UnsupportedError
from bassline.common.rotation import Rotating
from bassline.common.wire import messages
from bassline.common.wire.frames import VERSION, Frame, Op
from bassline.common.wire.login import Terms, proof
from bassline.target.access import Access, Grant

_MAX_NAME = 255


class Login:
    """Answers LOGIN and, if a secret is needed, PROVE. It is over when `done`."""

    def __init__(
        self, access: Rotating[Access], certified_name: str | None, pool: str | None = None
    ) -> None:
        self._access, self._certified_name, self._pool = access, certified_name, pool
        self._exchange: tuple[bytes, bytes] | None = None
        self.name = ""
        self.terms = Terms()
        self.grant = Grant(None)
        self.done = False

    def answer(self, frame: Frame) -> bytes:
        """The payload of the reply. After any error the connection must end."""
        if frame.op == Op.LOGIN and self._exchange is None:
            return self._greet(bytes(frame.payload))
        if frame.op == Op.PROVE and self._exchange and (secret := self.grant.secret):
            if not hmac.compare_digest(frame.payload, proof(secret, "initiator", *self._exchange)):
                raise DeniedError(
                    f"the target does not accept this secret from {self.name}; "
                    "check --secret-file and --name"
                )
            self.done = True
            return proof(secret, "target", *self._exchange)
        raise ProtocolError("a request came before login")

    def _greet(self, request: bytes) -> bytes:
        message = messages.Message.decode(request)
        if VERSION not in message.need("versions", list):
            raise UnsupportedError(f"the target speaks protocol version {VERSION} only; upgrade it")
        self.name = self._certified_name or message.need("name", str)[:_MAX_NAME]
        self.terms = Terms.read(message)
        self.grant = self._access.current().grant_for(
            self.name, certified=bool(self._certified_name)
        )
        self.done = self.grant.secret is None
        reply = messages.encode(
            version=VERSION,
            nonce=secrets.token_hex(32),
            prove=not self.done,
            pool=self._pool,
            handover=True,
            **self.terms.fields(),
        )
        self._exchange = request, reply
        return reply
