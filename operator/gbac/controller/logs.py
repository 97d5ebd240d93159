"""JSON logs. Every entry that is written gets a record, and kopf's formatter would take twice as long over them."""

import json
import logging
from datetime import UTC, datetime

# What every record has, and what kopf adds for its own use.
_UNSHOWN = {*vars(logging.makeLogRecord({})), "message", "settings", "k8s_skip"}
_ENCODER = json.JSONEncoder(default=str)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "timestamp": datetime.fromtimestamp(record.created, UTC).isoformat(),
            "severity": record.levelname.lower(),
            "message": record.getMessage(),
        }
        fields.update((name, value) for name, value in vars(record).items() if name not in _UNSHOWN)
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        return _ENCODER.encode(fields)


def configure(*, verbose: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging._srcfile = None  # the documented way to skip the search for each record's caller
    logging.getLogger("gbac").setLevel(logging.DEBUG if verbose else logging.INFO)
    for chatty in ("aiohttp.access", "kopf.activities", "kopf._core.engines.activities"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
    # Failed watches are logged once in `kopf_internals`. kopf would log each attempt, without its cause.
    logging.getLogger("kopf._cogs.clients.watching").setLevel(logging.CRITICAL)
    # kopf logs every event that it hands over, and every refusal as a failure.
    handlers = logging.getLogger("kopf.objects")
    handlers.setLevel(logging.WARNING)
    handlers.addFilter(lambda record: "failed permanently" not in str(record.msg) or bool(record.exc_info))
