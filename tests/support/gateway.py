"""A real `hemo gateway` process, a monitor that sends to it, and receivers, all on loopback."""

import json
import select
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import BaseRequestHandler, ThreadingTCPServer

import hl7

from tests.support.servers import PATIENCE_S


class GatewayProcess:
    def __init__(self, *flags):
        self._command = [
            sys.executable,
            "-m",
            "hemo_cli",
            "gateway",
            "--port",
            "0",
            *map(str, flags),
        ]
        self._log = tempfile.NamedTemporaryFile("ab")  # noqa: SIM115

    def __enter__(self):
        self.process = subprocess.Popen(self._command, stdout=subprocess.PIPE, stderr=self._log)
        with self.process.stdout as output:
            line = output.readline() if select.select([output], [], [], PATIENCE_S)[0] else b""
        if not line.startswith(b"Listening"):
            self.kill()
            raise RuntimeError(f"The gateway did not start: {self.log}")
        self.port = int(line.rpartition(b":")[2])
        return self

    def __exit__(self, *_):
        self.kill()
        self._log.close()

    @property
    def log(self):
        return Path(self._log.name).read_text()

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def kill(self):
        self.process.kill()
        self.process.wait()


def frames_from(connection):
    pending = b""
    while data := connection.recv(1 << 16):
        *whole, pending = (pending + data).split(b"\x1c\r")
        yield from (frame.removeprefix(b"\x0b").decode() for frame in whole)


def send_all(port, messages, chance=None, tls=None):
    """Send over one socket, cut at random if given a `random.Random`, and return the ACKs' MSA."""
    stream = b"".join(b"\x0b" + message.encode() + b"\x1c\r" for message in messages)
    connection = socket.create_connection(("127.0.0.1", port), PATIENCE_S)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with tls.wrap_socket(connection, server_hostname="localhost") if tls else connection as link:
        at = 0
        while at < len(stream):
            size = chance.choice((1, 2, 7, 100, 1500, 9000)) if chance else len(stream)
            link.sendall(stream[at : at + size])
            at += size
        answers = zip(messages, frames_from(link), strict=False)
        return [ack.split("\r")[1].split("|")[1:] for _, ack in answers]


class Receiver(ThreadingTCPServer):
    """Takes MLLP, or FHIR over HTTP. `answers` are given first, and then it accepts."""

    daemon_threads = True

    def __init__(self, scheme="mllp", tls=None, answers=()):
        super().__init__(("127.0.0.1", 0), _Mllp if scheme.startswith("mllp") else _Fhir)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{scheme}://127.0.0.1:{self.server_address[1]}"
        self.answers, self.taken, self.seen, self.is_down = list(answers), [], [], False
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def answer(self, message, accepting):
        self.seen.append(message)
        answer = self.answers.pop(0) if self.answers else accepting
        if answer == accepting:
            self.taken.append(message)
        return answer


class _Mllp(BaseRequestHandler):
    def handle(self):
        with suppress(OSError):
            for message in frames_from(self.request):
                if self.server.is_down:
                    return
                header = hl7.parse(message.partition("\r")[0])
                ack = header.create_ack(self.server.answer(message, "AA"))
                self.request.sendall(b"\x0b" + str(ack).encode() + b"\x1c\r")


class _Fhir(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.server.request_headers = self.headers
        bundle = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(self.server.answer(bundle, 200))
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


def fields(message, name, code=None):
    """Return the segments of a name, each as a list of its fields; OBX can be picked by code."""
    segments = [line.split("|") for line in message.split("\r") if line.startswith(name)]
    return [one for one in segments if code is None or one[3].startswith(f"{code}^")]


def waves_by(messages, segment="PV1"):
    """Return the estimated ABP as texts, in order of arrival, by PV1-3 or by PID-3."""
    waves = {}
    for message in messages:
        for one in fields(message, "OBX", "EST_ABP_WAVE"):
            samples = one[5].split("^") if one[5] else None
            waves.setdefault(fields(message, segment)[0][3], {}).setdefault(one[14], samples)
    return waves
