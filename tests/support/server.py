"""A server of one folder on this machine, for addresses that are signed with `sig=made-up…`."""

import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

# In a process of its own, as GDAL holds Python's lock while it fetches.
_SERVER = """
import http.server, itertools, pathlib, sys
folder, busy, has_ranges, asked = sys.argv[1], int(sys.argv[2]), sys.argv[3] == "True", itertools.count()
class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_): ...
    def do_GET(self):
        name, _, query = self.path[1:].partition("?")
        if next(asked) < busy:
            return self.send_error(503)
        if "sig=made-up" not in query or not pathlib.Path(folder, name).is_file():
            return self.send_error(403)
        print(name, flush=True)
        data = pathlib.Path(folder, name).read_bytes()
        is_part = has_ranges and "Range" in self.headers
        first, last = self.headers["Range"][6:].split("-") if is_part else ("0", "")
        part = data[int(first) : int(last or len(data)) + 1]
        self.send_response(206 if is_part else 200)
        if is_part:
            self.send_header("Content-Range", f"bytes {first}-{int(first) + len(part) - 1}/{len(data)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        self.wfile.write(part * (self.command == "GET"))
    do_HEAD = do_GET
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
server.handle_error = lambda *_: None
print(server.server_port, flush=True)
server.serve_forever()
"""


@contextmanager
def serving(folder, busy=0, ranges=True):
    """Yields its `address`. Afterwards, `served` holds the names that it sent. It turns `busy` requests away first."""
    command = [sys.executable, "-c", _SERVER, folder, str(busy), str(ranges)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        server = SimpleNamespace(address=f"http://127.0.0.1:{int(process.stdout.readline())}")
        try:
            yield server
        finally:
            process.kill()
        server.served = set(process.stdout.read().split())
