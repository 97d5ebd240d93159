"""An event loop on virtual time, shared by processes that can each be frozen, slowed or killed."""

import asyncio
import contextlib
import contextvars
import datetime
import itertools
import math
import sys
import time
from unittest import mock

import async_solipsism

from tests.simulation.hearing import Hearing

EPOCH = 1_800_000_000  # the wall clock when the loop's own shows zero
PROCESS = contextvars.ContextVar("process", default=None)
TIMEOUT_SECONDS = 30
_MOST_STEPS_AT_ONE_MOMENT = 200_000
_run_handle = asyncio.Handle._run


class Process:
    """Every task and callback that descends from `spawn`."""

    def __init__(self, name, skew=0.0):
        self.name, self.skew = name, skew
        self.loop = asyncio.get_running_loop()
        self.started = self.loop.time()
        self.dead = False
        self.hearing = Hearing(self)
        self.tasks = {}
        self.profiler = None  # given to sys.setprofile while its code runs
        self.at_each_call = None  # called when it sends a request, or gives a thread some work
        self.owed = 0.0  # seconds that the code which is running is taken to last
        self.freezes = 0
        self.deferred = []
        self._frozen = []  # when each freeze began and ended

    def spawn(self, work):
        context = contextvars.Context()
        context.run(PROCESS.set, self)
        return self.loop.create_task(work, context=context)

    def freeze(self):
        if not self.freezes:
            self._frozen.append([self.loop.time(), math.inf])
        self.freezes += 1

    def thaw(self):
        self.freezes -= 1
        if not self.freezes:
            self._frozen[-1][1] = self.loop.time()
            self._resume()

    def ago(self, seconds):
        """The moment since which it has run for this long."""
        now = self.loop.time()
        moment = now - seconds
        for began, ended in reversed(self._frozen):
            if ended < moment:
                break
            moment -= min(ended, now) - began
        return moment

    def kill(self):
        """Its tasks unwind, but nothing that they do reaches a server."""
        self.dead, self.profiler = True, None
        self._resume()
        for task in list(self.tasks):
            task.cancel()

    def _resume(self):
        self.loop._ready.extend(self.deferred)
        self.deferred.clear()

    def run(self, handle):
        if self.freezes and not self.dead:
            self.deferred.append(handle)
            return
        if profiler := self.profiler:
            sys.setprofile(profiler)
        _run_handle(handle)
        if profiler:
            sys.setprofile(None)
        if self.owed:
            self.freeze()
            self.loop.outside(self.owed, self.thaw)
            self.owed = 0.0


class _Task(asyncio.Task):
    """Hashed by its number, so that a set of tasks has the same order in every run."""

    def __init__(self, work, *, loop, **options):
        self._number = next(loop.numbers)
        super().__init__(work, loop=loop, **options)

    def __hash__(self):
        return self._number


class Loop(async_solipsism.EventLoop):
    def __init__(self, random):
        super().__init__()
        self.numbers = itertools.count()
        self.hung_until = 0.0  # when the last call that is slow, or gets no answer, ends
        self._random = random
        self._outside = contextvars.Context()
        self._moment, self._steps = 0.0, 0

    def create_task(self, work, *, name=None, context=None):
        task = _Task(work, loop=self, name=name, context=context)
        if process := context.get(PROCESS) if context else PROCESS.get():
            process.tasks[task] = None
            task.add_done_callback(process.tasks.pop, context=self._outside)
        return task

    def call_at(self, when, callback, *args, context=None):
        # Real time has always moved past a deadline when its timer fires.
        return super().call_at(when + 2e-6, callback, *args, context=context)

    def outside(self, delay, callback, *args):
        """Call back later, whatever becomes of the calling process."""
        return self.call_later(delay, callback, *args, context=self._outside)

    def latency(self):
        return 0.001 + self._random.random() ** 4 * 0.03

    def run_in_executor(self, executor, function, *args):
        """A thread's work is done in one step. What it is charged delays its result, and does not stop the loop."""
        future, process = self.create_future(), PROCESS.get()
        if process.at_each_call:
            process.at_each_call()

        def work():
            result = _outcome(function, *args)
            self.outside(process.owed, _resolve, future, *result)
            process.owed = 0.0

        self.call_later(self.latency(), work)
        return future

    async def exchange(self, serve):
        """A request and its reply. Once sent, the request arrives even if its sender is cancelled or killed."""
        if (process := PROCESS.get()).dead:
            raise asyncio.CancelledError
        if process.at_each_call:
            process.at_each_call()
        future = self.create_future()
        self.outside(self.latency(), lambda: self.outside(self.latency(), _resolve, future, *_outcome(serve)))
        return await future

    async def hang(self, seconds):
        self.hung_until = max(self.hung_until, self.time() + seconds)
        await asyncio.sleep(seconds)

    async def time_out(self):
        await self.hang(TIMEOUT_SECONDS)

    def count_step(self):
        if self._moment != (now := self.time()):
            self._moment, self._steps = now, 0
        self._steps += 1
        if self._steps == _MOST_STEPS_AT_ONE_MOMENT:
            self.call_exception_handler({"handle": None, "exception": RuntimeError("a loop runs without waiting")})


def _outcome(function, *args):
    try:
        return function(*args), None
    except Exception as error:
        return None, error


def _resolve(future, result, error):
    if not future.done():
        future.set_exception(error) if error else future.set_result(result)


def _run_in_its_process(handle):
    handle._loop.count_step()
    process = handle._context.get(PROCESS)
    process.run(handle) if process else _run_handle(handle)


class _Datetime(datetime.datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.datetime.fromtimestamp(time.time(), tz)


def timestamp(seconds):
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def moment_of(text):
    """A timestamp, by the loop's own clock."""
    return datetime.datetime.fromisoformat(text).timestamp() - EPOCH


def operator_modules():
    return [module for name, module in sys.modules.items() if name.startswith("gbac.")]


@contextlib.contextmanager
def virtual_time(loop):
    def wall_clock():
        process = PROCESS.get()
        return EPOCH + loop.time() + (process.skew if process else 0)

    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(asyncio.Handle, "_run", _run_in_its_process))
        patches.enter_context(mock.patch.multiple(time, monotonic=loop.time, time=wall_clock))
        for module in operator_modules():
            if getattr(module, "datetime", None) is datetime.datetime:
                patches.enter_context(mock.patch.object(module, "datetime", _Datetime))
        yield
