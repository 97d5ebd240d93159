"""What both role APIs have in common. Above all, a fault with one role stays with that role."""

import asyncio
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from typing import TypeVar

from gbac.brokers.base import BrokerError, Listing, PartlyRead
from gbac.brokers.http import Api, Reply
from gbac.brokers.serial import Serial
from gbac.policy.entries import ROLE, BrokerRole, Member
from gbac.resources.problems import Problem
from gbac.text import quoted

RoleEntry = BrokerRole | Member
_In = TypeVar("_In")
_Out = TypeVar("_Out")
# With any other reason, such as no answer at all, the fault may be the whole service's.
_ABOUT_ONE_ROLE = ("BrokerFailed", "WriteRefused")
_FAULTS_THAT_MEAN_AN_OUTAGE = 3


class Roles(ABC):
    def __init__(self, api: Api) -> None:
        self._api = api
        self._writes = Serial()  # Redpanda reads a role's members and writes them back whole, with no lock

    @abstractmethod
    async def _change_role(self, name: str, *, adding: bool) -> Reply:
        """Create or delete a role. Deleting must leave the role's ACLs, which may be someone else's."""

    @abstractmethod
    async def _change_members(self, name: str, principals: list[str], *, adding: bool) -> Reply:
        """Add or remove members. It must name only these, so that those which others added stay."""

    async def create(self, entries: Sequence[RoleEntry]) -> dict[RoleEntry, BrokerError]:
        return await self._change(entries, adding=True)

    async def delete(self, entries: Sequence[RoleEntry]) -> dict[RoleEntry, BrokerError]:
        return await self._change(entries, adding=False)

    async def _change(self, entries: Sequence[RoleEntry], *, adding: bool) -> dict[RoleEntry, BrokerError]:
        """Make one call for each role, and one for each role's members. Returns the entries that failed."""
        batches: defaultdict[tuple[bool, str], list[RoleEntry]] = defaultdict(list)
        for entry in entries:
            batches[isinstance(entry, Member), entry.role.removeprefix(ROLE)].append(entry)

        async def write(key: tuple[bool, str]) -> BrokerError | None:
            of_members, name = key
            principals = [entry.principal for entry in batches[key] if isinstance(entry, Member)]
            async with self._writes.turn() as run:
                reply: Reply = await run(
                    self._change_members(name, principals, adding=adding)
                    if of_members
                    else self._change_role(name, adding=adding)
                )
            already_gone = role_is_absent(reply) and not adding
            already_exists = reply.status == 409 and not of_members
            if reply.ok or already_gone or already_exists:
                return None
            if role_is_absent(reply):
                return BrokerError("RoleNotFound", f"the broker has no role {quoted(name)} yet", refused=True)
            return reply.error

        # A role is created before it gets members, and deleted after it has lost them.
        results = await for_each_role(write, sorted(batches, reverse=not adding))
        return {entry: error for key, error in results.items() if error for entry in batches[key]}


async def for_each_role(
    call: Callable[[_In], Awaitable[_Out]], roles: Sequence[_In], at_once: int = 1
) -> dict[_In, _Out | BrokerError]:
    """Each call's result or error. Raises only when the service as a whole seems to be out."""
    results: dict[_In, _Out | BrokerError] = {}
    faults: list[BrokerError] = []

    async def attempt(role: _In) -> None:
        try:
            results[role] = await call(role)
        except BrokerError as error:
            results[role] = error
            if error.reason not in _ABOUT_ONE_ROLE:
                faults.append(error)

    for start in range(0, len(roles), at_once):
        await asyncio.gather(*map(attempt, roles[start : start + at_once]))
        if len(faults) >= min(len(roles), _FAULTS_THAT_MEAN_AN_OUTAGE):
            raise faults[0]
    return results


def all_entries(by_name: Mapping[str, Collection[RoleEntry] | BrokerError]) -> set[RoleEntry]:
    """The entries of all these roles. Raises PartlyRead if a role could not be read."""
    entries = {entry for found in by_name.values() if not isinstance(found, BrokerError) for entry in found}
    unread = {
        ROLE + name: Problem("BrokerFailed", f"the role {quoted(name)} cannot be read: {error}", waiting=True)
        for name, error in by_name.items()
        if isinstance(error, BrokerError)
    }
    if unread:
        raise PartlyRead(Listing(set(entries), unread))
    return entries


def role_is_absent(reply: Reply) -> bool:
    """Whether the broker says that there is no such role. A bare 404 says only that the path is unknown."""
    return not reply.ok and (str(reply.code).lower() == "not_found" or "unknown role" in str(reply.body))
