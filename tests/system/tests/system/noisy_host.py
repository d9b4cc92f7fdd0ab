"""Takes all that a host may, with no login, of the test's own service at ADDRESS and ROUTE, makes READY, and goes on until DONE exists."""

import contextlib
import http.client
import resource
import socket
import ssl
import sys
import time
from pathlib import Path

ALLOWED = 1024
BEYOND = 100
LIMITS = {b"/v1/accounts": 64 << 10, b"/v1/batches": 8 << 20}
(host, port), route, ready, done = sys.argv[1].split(":"), sys.argv[2].encode(), Path(sys.argv[3]), Path(sys.argv[4])
resource.setrlimit(resource.RLIMIT_NOFILE, (2 * ALLOWED, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
held: list[ssl.SSLSocket] = []


def send(start: bytes) -> ssl.SSLSocket:
    connection = context.wrap_socket(socket.create_connection((host, int(port)), timeout=80))
    connection.sendall(start)
    return connection


def post(length: int) -> bytes:
    return b"POST %s HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n" % (route, length)


def stall(number: int) -> None:
    """Half never finish their headers, and half their bodies."""
    with contextlib.suppress(OSError):
        held.append(send(post(1000) + b"{" if number % 2 else b"GET / HTTP/1.1\r\n"))
    if len(held) > ALLOWED + BEYOND:
        held.pop(0).close()


def is_open(connection: ssl.SSLSocket) -> bool:
    connection.setblocking(False)
    try:
        connection.recv(1)
    except OSError as error:
        return isinstance(error, ssl.SSLWantReadError)
    return False


for oversized in (post(1 << 30) + b" " * (LIMITS[route] + 4000), b"GET / HTTP/1.1\r\n" + b"A: b\r\n" * 100 + b"\r\n"):
    with send(oversized) as connection:
        answer = connection.recv(100)
        assert answer.startswith(b"HTTP/1.1 4"), answer

if route == b"/v1/accounts":
    # More challenges than one caller gets in a minute, and none of them is refused to those who come next.
    with contextlib.closing(http.client.HTTPSConnection(host, int(port), context=context)) as asker:
        for _ in range(1000):
            asker.request("POST", "/v1/challenges")
            response = asker.getresponse()
            assert b"challenge" in response.read(), response.status

for number in range(ALLOWED + BEYOND):
    stall(number)
time.sleep(0.2)
assert sum(map(is_open, held)) <= ALLOWED, "connections are not limited"
ready.touch()
deadline = time.monotonic() + 120
while not done.exists() and time.monotonic() < deadline:
    stall(number := number + 1)
    time.sleep(0.02)
