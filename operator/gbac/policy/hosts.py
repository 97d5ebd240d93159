"""Which clients an ACL's host stands for: all, one address, or on Apache Kafka 4.4 and later a range of addresses.

Two ranges are disjoint or nested, like prefixes. So the hosts in use cut the addresses into classes, each named after
the narrowest host around it. The empty name is the class of the addresses that no host singles out.
"""

import functools
import ipaddress
import re
from collections.abc import Iterable

from gbac.policy.entries import WILDCARD, canonical_host

# All addresses are numbered in one sequence, IPv4 first. No client has 0.0.0.0, and Kafka finds it in no range.
_FIRST_V6 = 2**32
_ALL = range(1, _FIRST_V6 + 2**128)
_LOOPBACK = int(ipaddress.IPv4Address("127.0.0.1"))


def is_range(host: str) -> bool:
    return "/" in host


def client_host(host: str) -> str:
    """As `canonical_host`, but it takes an IPv4-mapped address too, which to Redpanda is an address of its own."""
    mapped = ipaddress.IPv6Address(host).ipv4_mapped if ":" in host and "%" not in host else None
    return canonical_host(host) if mapped is None else f"::ffff:{mapped}"


def listed_host(host: str) -> str:
    """The host of an ACL that a broker lists, or ValueError. A range keeps its spelling, by which Kafka knows it."""
    return host if is_range(host) and _numbers(host) else client_host(host)


@functools.lru_cache(maxsize=10_000)
def _numbers(host: str) -> range:
    """The numbers of the addresses that a host stands for. It has none if no client's address could match it."""
    address, _, length = host.partition("/")
    try:
        if is_range(host):
            # Kafka also takes leading zeros, brackets and a zone.
            plain = address.strip("[]").partition("%")[0] if ":" in address else re.sub(r"\b0+(?=\d)", "", address)
            network = ipaddress.ip_network((plain, int(length)), strict=False)
        elif client_host(host) == host:
            network = ipaddress.ip_network(host)
        else:
            return range(0)
    except ValueError:
        return range(0)
    first = int(network.network_address)
    if network.version == 6:
        first += _FIRST_V6
    return range(max(first, _ALL.start), first + network.num_addresses)


def host_covers(host: str, other: str) -> bool:
    """Whether an ACL with this host applies to an address, or to all of a range."""
    if host in (WILDCARD, other):
        return True
    if not is_range(host) or not (inner := _numbers(other)):
        return False
    return inner[0] in _numbers(host) and inner[-1] in _numbers(host)


def host_classes(hosts: Iterable[str]) -> dict[str, str | None]:
    """Each class that has an address, in order, with the class around it."""
    named = sorted({"", *hosts} - {WILDCARD})
    if not any(map(is_range, named)):
        return {host: "" if host else None for host in named}
    numbers = {host: _numbers(host) for host in named} | {"": _ALL}
    # How many of each host's addresses no narrower host takes. A host that is no address is a class all the same.
    left = {host: span.stop - span.start or 1 for host, span in numbers.items()}
    parents = dict.fromkeys(named[1:], "")

    def outer_first(host: str) -> tuple[int, int, bool]:
        return numbers[host].start, -numbers[host].stop, not is_range(host)

    above = [""]  # the hosts around the present one
    for host in sorted(parents, key=outer_first):
        if span := numbers[host]:
            while span.start not in numbers[above[-1]]:
                above.pop()
            parents[host] = above[-1]
            left[above[-1]] -= span.stop - span.start
            above.append(host)

    def around(host: str) -> str | None:
        parent = parents.get(host)
        while parent is not None and not left[parent]:
            parent = parents.get(parent)
        return parent

    return {host: around(host) for host in named if left[host]}


def address_in(host: str, hosts: Iterable[str]) -> str:
    """An address in the class that is named after `host`: one that none of the narrower `hosts` covers."""
    if host and not (is_range(host) and _numbers(host)):
        return host
    span = _numbers(host) if host else _ALL
    narrower = [_numbers(other) for other in hosts if not host_covers(other, host)]
    preferred = span.start + 1 if host else _LOOPBACK  # a network's own address is a poor example
    for number in (preferred, span.start):
        for taken in sorted(narrower, key=lambda taken: taken.start):
            if number in taken:
                number = taken.stop
        if number in span:
            address = ipaddress.IPv4Address(number) if number < _FIRST_V6 else ipaddress.IPv6Address(number - _FIRST_V6)
            return client_host(str(address))
    return host
