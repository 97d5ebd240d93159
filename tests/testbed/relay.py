"""A network link between two servers that a test can cut."""

import contextlib
import select
import socket
import socketserver
import threading


class Relay(socketserver.ThreadingTCPServer):
    """Passes each connection on to one port of this machine."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Link)
        self.destination = "127.0.0.1", port
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.is_cut = False
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    @contextlib.contextmanager
    def cut(self):
        """Meanwhile nothing passes, and each connection that sends something is dropped."""
        self.is_cut = True
        try:
            yield
        finally:
            self.is_cut = False

    def close(self):
        self.is_cut = True
        self.shutdown()
        self.server_close()


class _Link(socketserver.BaseRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(self.server.destination) as far:
            other_end = {self.request: far, far: self.request}
            while True:
                (sender, *_), _, _ = select.select(other_end, [], [])
                data = sender.recv(2**16)
                if not data or self.server.is_cut:
                    return
                other_end[sender].sendall(data)
