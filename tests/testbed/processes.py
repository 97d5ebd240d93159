"""Starting, awaiting and stopping processes."""

import contextlib
import os
import secrets
import signal
import socket
import subprocess
import sys
import time

import psutil


class Failure(Exception):
    def __init__(self, message, log=None):
        tail = log.read_text(errors="replace").splitlines()[-25:] if log else []
        super().__init__("\n".join([message, *tail]))


def say(message):
    print(f"{message}\n", end="", file=sys.stderr, flush=True)  # in one write, as threads share the stream


def interrupt_on_termination():
    """Unwind on SIGTERM and SIGHUP as on Ctrl-C, and ignore a second signal so that the clean-up completes."""
    signals = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def interrupt(*_):
        for number in signals:
            signal.signal(number, lambda *_: None)
        raise KeyboardInterrupt

    for number in signals:
        signal.signal(number, interrupt)


def free_ports(*names):
    return {name: _reserve_port() for name in names}


def _reserve_port():
    """A port below those that outgoing connections get. Holding its UDP twin keeps other testbeds from choosing it."""
    while True:
        port, twin = 20_000 + secrets.randbelow(12_000), socket.socket(type=socket.SOCK_DGRAM)
        with contextlib.suppress(OSError):
            twin.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
            twin.detach()  # open until this process ends
            return port
        twin.close()


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def spawn(command, log, env=None, cwd=None):
    """Start a process in a group of its own, so that it can be stopped with its children."""
    with log.open("ab") as output:
        return subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=os.environ | (env or {}),
            cwd=cwd,
            start_new_session=True,
        )


@contextlib.contextmanager
def running(command, log, **options):
    process = spawn(command, log, **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def eventually(condition, what="", seconds=30):
    """Poll until the condition returns something true, and return that."""
    deadline, pause = time.monotonic() + seconds, 0.02
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise Failure(f"Gave up after {seconds} s of waiting for {what() if callable(what) else what}")
        time.sleep(pause := min(1.3 * pause, 0.25))
    return result


class Server:
    """A process known by a file, so that a later command can find it again."""

    def __init__(self, folder, name):
        self.name = name
        self.log = folder / f"{name}.log"
        self._record = folder / f"{name}.pid"

    @property
    def process(self):
        """The process while it lives. Its start time tells it from a later one with the same id."""
        with contextlib.suppress(FileNotFoundError, psutil.Error):
            pid, started = self._record.read_text().split()
            process = psutil.Process(int(pid))
            if abs(process.create_time() - float(started)) < 2 and process.status() != psutil.STATUS_ZOMBIE:
                return process
        return None

    def start(self, command, env=None):
        self._child = spawn(command, self.log, env)
        self._record.write_text(f"{self._child.pid} {psutil.Process(self._child.pid).create_time()}")

    @contextlib.contextmanager
    def frozen(self):
        process = self.process
        process.suspend()
        try:
            eventually(lambda: process.status() == psutil.STATUS_STOPPED, f"{self.name} to freeze")
            yield
        finally:
            process.resume()

    def wait_until(self, ready):
        def check():
            if not self.process:
                raise Failure(f"{self.name} exited:", self.log)
            return ready()

        eventually(check, lambda: Failure(f"{self.name}:", self.log), seconds=120)

    def stop(self, grace=0):
        if process := self.process:
            with contextlib.suppress(psutil.NoSuchProcess, ProcessLookupError):
                if grace:
                    process.terminate()
                    with contextlib.suppress(Failure):
                        eventually(lambda: not self.process, seconds=grace)
                os.killpg(process.pid, signal.SIGKILL)
            eventually(lambda: not self.process, f"{self.name} to exit")
        if child := vars(self).pop("_child", None):
            child.wait()
        self._record.unlink(missing_ok=True)
