"""One connection's loop, and the jobs that its decisions ask for. Start with `term.py`."""
