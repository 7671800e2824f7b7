"""Counts visits in Redis. Usage: counter.py serve|migrate|report"""

import socket
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


def redis(command: str) -> int:
    """Sends an inline command whose answer is a number."""
    with socket.create_connection(("redis", 6379), timeout=5) as connection:
        connection.sendall(f"{command}\r\n".encode())
        return int(connection.makefile().readline()[1:])


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        text = "ok"
        if self.path != "/health":
            # Read each time: a new value needs no restart.
            greeting = Path("/run/secrets/greeting").read_text().strip()
            text = f"{greeting}, visitor {redis('INCR visits')}, from {socket.gethostname()}"
        self.send_response(200)
        self.end_headers()
        self.wfile.write(f"{text}\n".encode())


def serve() -> None:
    ThreadingHTTPServer(("", 8000), Handler).serve_forever()


def migrate() -> None:
    print("made the counter" if redis("SETNX visits 0") else "the counter is there")


def report() -> None:
    print(redis("INCRBY visits 0"), "visits so far")


{"serve": serve, "migrate": migrate, "report": report}[sys.argv[1]]()
