"""Facts in, decision out: what to record, what to write, and what to report. It has no I/O and no clock.

Start with `decide.py`. Every value here is immutable, except the memo, which only saves time.
"""
