"""A Kafka proxy on loopback: an outside view of what the operator writes, and a way to cut or delay it."""

import contextlib
import socket
import threading

from kafka.protocol.admin import CreateAclsRequest, CreateAclsResponse, DeleteAclsRequest
from kafka.protocol.metadata import MetadataResponse

_WRITES = {30: ("create", CreateAclsRequest), 31: ("delete", DeleteAclsRequest)}


class KafkaProxy:
    def __init__(self, upstream):
        host, port = upstream.split(":")
        self._upstream = host, int(port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.writes = []  # (action, principal, name), as sent
        self.listings = 0  # of the whole broker
        self.refusal = None  # with a text, a batch with a group or role is refused, as for a license or a feature
        self.audit_queue_full = 0  # how many more creates are refused as Redpanda does when it cannot log them
        self.throttle_ms = 0  # what the answers to creates ask for
        self.cluster_id = None  # with a text, the broker seems to have this id
        self.edits = {}  # by the class of a reply, a function that changes it
        self.swallow_creates = None  # with an error code, or 0 for none, creates get that answer and are not passed on
        self.reply_bytes = 0
        self.before_reply = lambda: None
        self._clients = set()
        self.before_write = lambda: False  # returning true drops the write, with its connection
        self._losing = False
        self.trap_next_create = False
        self.trapped = None  # delivers the create that was trapped
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        _hang_up(self._listener)

    def cut(self):
        """Drop the connections that are open."""
        _hang_up(*list(self._clients))

    def lose_the_reply(self):
        """For `before_write`: the write lands, but the operator never hears of it."""
        self._losing = True

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._requests, args=(client,), daemon=True).start()

    def _requests(self, client):
        broker, asked = socket.socket(), {}
        self._clients.add(client)
        with contextlib.suppress(OSError), client.makefile("rb") as stream:
            broker.connect(self._upstream)
            threading.Thread(target=self._replies, args=(broker, client, asked), daemon=True).start()
            while size := stream.read(4):
                frame = size + stream.read(int.from_bytes(size))
                asked[frame[8:12]] = _key_and_version(frame)
                action = self._note(frame)
                if action and self.before_write():
                    break
                if action and self._losing:
                    self._losing = False
                    _hang_up(client)
                    broker.sendall(frame)
                    return
                creating = action == "create"
                if creating and self.audit_queue_full:
                    self.audit_queue_full -= 1
                    client.sendall(_refuse(frame, 8, "the audit queue is full"))
                    continue
                if creating and self.swallow_creates is not None:
                    client.sendall(_refuse(frame, self.swallow_creates, None))
                    continue
                if creating and self.refusal and (b"Group:" in frame or b"RedpandaRole:" in frame):
                    client.sendall(_refuse(frame, 40, self.refusal))
                    continue
                if creating and self.trap_next_create:
                    self.trap_next_create, self.trapped = False, lambda frame=frame: broker.sendall(frame)
                    _hang_up(client)
                    return
                broker.sendall(frame)
        _hang_up(client, broker)

    def _replies(self, broker, client, asked):
        with contextlib.suppress(OSError), broker.makefile("rb") as stream:
            while size := stream.read(4):
                frame = size + stream.read(int.from_bytes(size))
                self.reply_bytes += len(frame)
                self.before_reply()
                key, version = asked.pop(frame[4:8], (None, None))
                if key == 3 and self.cluster_id is not None:
                    metadata = MetadataResponse.decode(frame[9:], version=version)
                    metadata.cluster_id = self.cluster_id
                    frame = _reply(frame[4:8], metadata)
                for kind, edit in list(self.edits.items()):
                    if key == kind.API_KEY:
                        edit(message := kind.decode(frame[9:], version=version))
                        frame = _reply(frame[4:8], message)
                if key == 30 and self.throttle_ms:
                    frame = frame[:9] + self.throttle_ms.to_bytes(4) + frame[13:]
                client.sendall(frame)
        self._clients.discard(client)
        _hang_up(client, broker)

    def _note(self, frame):
        key, version = _key_and_version(frame)
        self.listings += key == 29 and b"Group:" not in frame and b"User:" not in frame and b"Role:" not in frame
        if key not in _WRITES:
            return None
        action, message = _WRITES[key]
        request = message.decode(frame[4:], version=version, header=True)
        if action == "create":
            self.writes += [(action, item.principal, item.resource_name) for item in request.creations]
        else:
            self.writes += [(action, item.principal_filter, item.resource_name_filter) for item in request.filters]
        return action


def _key_and_version(request):
    return int.from_bytes(request[4:6]), int.from_bytes(request[6:8])


def _refuse(request, code, text):
    version = _key_and_version(request)[1]
    count = len(CreateAclsRequest.decode(request[4:], version=version, header=True).creations)
    results = [CreateAclsResponse.AclCreationResult(error_code=code, error_message=text)] * count
    return _reply(request[8:12], CreateAclsResponse(results=results, version=version))


def _reply(correlation_id, body):
    reply = correlation_id + b"\0" + bytes(body.encode())  # the zero says that the header has no tagged fields
    return len(reply).to_bytes(4) + reply


def _hang_up(*sockets):
    for one in sockets:
        with contextlib.suppress(OSError):
            one.shutdown(socket.SHUT_RDWR)
        one.close()
