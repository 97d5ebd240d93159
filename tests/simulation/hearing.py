"""How far one process lags behind people's changes to the objects."""

import time


class Hearing:
    def __init__(self, process):
        self._process = process
        self._unheard = []  # when each change was made that has reached it by neither a watch nor a listing
        self._heard = []  # when each of the others reached it, and when it was made
        self._listed = {}  # when it last listed each kind

    def changed(self):
        """Note a change. Returns what `heard` takes, once a watch delivers it."""
        self._unheard.append(now := time.monotonic())
        return now

    def heard(self, change):
        if change in self._unheard:
            self._unheard.remove(change)
            self._heard.append((time.monotonic(), change))

    def listed(self, kind, kinds):
        """Once it has listed every kind, it has heard of all that came before."""
        self._listed[kind] = time.monotonic()
        oldest = min(self._listed.get(one, 0) for one in kinds)
        for change in [change for change in self._unheard if change < oldest]:
            self.heard(change)

    def current_at(self, seconds):
        """The latest moment of which it has known everything for this many seconds."""
        start = self._process.ago(seconds)
        moments = [start, *self._unheard]
        for reached, change in reversed(self._heard):
            if reached < start:
                break
            moments.append(change)
        return min(moments)
