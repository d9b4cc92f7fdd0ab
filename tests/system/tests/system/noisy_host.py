"""Takes all that one host may of the test's own service at ADDRESS and ROUTE, makes READY, and holds on until DONE exists."""

import resource
import socket
import ssl
import sys
import time
from pathlib import Path

ALLOWED = 1024
LIMITS = {b"/v1/accounts": 64 << 10, b"/v1/batches": 8 << 20}
(host, port), route, ready, done = sys.argv[1].split(":"), sys.argv[2].encode(), Path(sys.argv[3]), Path(sys.argv[4])
resource.setrlimit(resource.RLIMIT_NOFILE, (2 * ALLOWED, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE


def send(start):
    connection = context.wrap_socket(socket.create_connection((host, int(port)), timeout=80))
    connection.sendall(start)
    return connection


def post(length):
    return b"POST %s HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n" % (route, length)


for oversized in (post(1 << 30) + b" " * (LIMITS[route] + 4000), b"GET / HTTP/1.1\r\n" + b"A: b\r\n" * 100 + b"\r\n"):
    with send(oversized) as connection:
        answer = connection.recv(100)
        assert answer.startswith(b"HTTP/1.1 4"), answer

# Half never finish their headers, and half their bodies.
held, refusals = [], 0
while refusals < 20:
    try:
        held.append(send(post(1000) + b"{" if len(held) % 2 else b"GET / HTTP/1.1\r\n"))
        time.sleep(0.002)
    except OSError:
        refusals += 1
    assert len(held) < 2 * ALLOWED - 50, "connections are not limited"
assert len(held) >= ALLOWED - 2, len(held)
ready.touch()
deadline = time.monotonic() + 80
while not done.exists() and time.monotonic() < deadline:
    time.sleep(0.05)
