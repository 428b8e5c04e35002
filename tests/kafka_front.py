"""TLS and SASL in front of a test broker that has neither."""

import socket
import ssl
import struct
import threading
from contextlib import suppress

_HANDSHAKE = 17
_VERSIONS = 18
_AUTHENTICATE = 36
_FAILED = 58


class Front:
    def __init__(self, broker_port, files, login, mechanism=b"PLAIN"):
        self._mechanism = mechanism
        self._broker_port = broker_port
        self._login = login
        self._tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=files["ca"])
        self._tls.verify_mode = ssl.CERT_REQUIRED
        self._tls.load_cert_chain(files["server"])
        self._listener = socket.create_server(("127.0.0.1", 0))
        port = self._listener.getsockname()[1]
        self.servers = f"127.0.0.1:{port}"
        # The broker names its own port, and clients would go round us.
        self._addresses = [b"127.0.0.1" + struct.pack(">i", each) for each in (broker_port, port)]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=self._listener.accept()[:1], daemon=True).start()

    def _relay(self, plain):
        with (
            suppress(OSError, struct.error),
            self._tls.wrap_socket(plain, server_side=True) as client,
            socket.create_connection(("127.0.0.1", self._broker_port)) as broker,
        ):
            requests = client.makefile("rb")
            answers = broker.makefile("rb")
            is_known = False
            while True:
                key, version = struct.unpack_from(">hh", request := _frame(requests))
                if key == _HANDSHAKE:
                    answer = request[4:8] + struct.pack(">hih", 0, 1, len(self._mechanism)) + self._mechanism
                elif key == _AUTHENTICATE:
                    is_known = request.endswith(self._login)
                    answer = request[4:8] + struct.pack(">hhi", 0 if is_known else _FAILED, -1, 0)
                    answer += bytes(8 * version)
                elif key == _VERSIONS or is_known:
                    broker.sendall(struct.pack(">i", len(request)) + request)
                    answer = _frame(answers).replace(*self._addresses)
                    answer = _with_sasl(answer) if key == _VERSIONS else answer
                else:
                    return
                client.sendall(struct.pack(">i", len(answer)) + answer)


def _frame(stream):
    return stream.read(*struct.unpack(">i", stream.read(4)))


def _with_sasl(answer):
    (count,) = struct.unpack_from(">i", answer, 6)
    added = struct.pack(">6h", _HANDSHAKE, 0, 1, _AUTHENTICATE, 0, 1)
    end = 10 + 6 * count
    return answer[:6] + struct.pack(">i", count + 2) + answer[10:end] + added + answer[end:]
