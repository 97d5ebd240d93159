"""From a ClusterConnection to a broker of its kind."""

from gbac.brokers.base import Broker, Secrets
from gbac.brokers.cloud import CloudBroker
from gbac.brokers.kafka import KafkaBroker
from gbac.brokers.redpanda import RedpandaBroker
from gbac.resources.connection import ClusterConnection


async def open_broker(spec: ClusterConnection, secrets: Secrets) -> Broker:
    """Connect. `secrets` holds each of `spec.secret_names`, and the caller closes the broker."""
    broker: CloudBroker | KafkaBroker
    if spec.cloud:
        broker = CloudBroker()
    elif spec.redpanda:
        broker = RedpandaBroker()
    else:
        broker = KafkaBroker()
    try:
        await broker.connect(spec.target, secrets)  # type: ignore[arg-type]
    except BaseException:
        await broker.close()
        raise
    return broker
