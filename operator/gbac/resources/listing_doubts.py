"""Signs that a listing which reads well is not what the broker has. Neither tool says so itself."""

from collections.abc import Collection, Iterator

from gbac.policy.entries import FIXED_NAMES, Acl
from gbac.text import counted, quoted

_WINDOWS_CODE_PAGES = "cp1252", "cp437", "cp850"


def unstated_filter(file: str, acls: Collection[Acl], *, by_kafka: bool) -> Iterator[str]:
    """For a listing that records no filter: a warning if its ACLs are so alike that one may have chosen them."""
    lacks = "so it may be filtered, and lack the allows and denies on prefixes and on *"
    if by_kafka:
        # Its --topic, --group and --cluster match one pattern type, which is literal unless another is given.
        for alike in {acl.pattern for acl in acls}, {acl.resource_type for acl in acls}:
            if len(alike) == 1:
                remedy = "unless this is all that kafka-acls.sh --list prints, list again with no --topic or --group"
                yield f"{file} has only {min(alike)} ACLs, {lacks}; {remedy}"
                return
    elif len({(acl.resource_type, acl.name) for acl in acls}) == 1 and min(acls).resource_type not in FIXED_NAMES:
        yield f"{file} has the ACLs of only one name, {lacks}; list again with --print-filters and no filter"


def lost_letters(file: str, acls: Collection[Acl]) -> Iterator[str]:
    """A warning if names look damaged by an encoding. A deny on such a name would apply to nobody."""
    names = {name for acl in acls for name in (acl.principal, acl.name)}
    if damaged := sorted(filter(_is_damaged, names)):
        yield (
            f"{file} has {counted(len(damaged), 'name')} that may have lost letters, such as {quoted(damaged[0])}, so "
            "their allows and denies miss the real name. Java prints ? for a letter that its locale lacks, and a "
            "Windows console can garble one; list again in a UTF-8 locale, as with LC_ALL=C.UTF-8"
        )


def no_break_spaces(file: str, acls: Collection[Acl]) -> Iterator[str]:
    """A warning if a name has one, as a web page or a chat puts them in place of spaces."""
    if names := sorted(name for acl in acls for name in (acl.principal, acl.name) if "\xa0" in name):
        yield (
            f"{file} has a no-break space in {quoted(names[0])}, so its allows and denies miss a name with an ordinary "
            "space; if the listing was copied from a page, save it straight from the command"
        )


def _is_damaged(name: str) -> bool:
    if "?" in name or "\ufffd" in name:
        return True
    return not name.isascii() and any(_is_misread_utf8(name, page) for page in _WINDOWS_CODE_PAGES)


def _is_misread_utf8(name: str, code_page: str) -> bool:
    try:
        name.encode(code_page).decode()
    except UnicodeError:
        return False
    return True
