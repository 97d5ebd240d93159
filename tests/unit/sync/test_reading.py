"""What is known of the broker after each call to it."""

import pytest

from gbac.policy.entries import Member
from gbac.sync.attempts import NEVER, Attempt
from gbac.sync.filters import AclFilter
from gbac.sync.reading import LOST_UPDATE_SECONDS, SERVICES, SETTINGS
from tests.manifests import acl
from tests.unit.sync.between import NOW, read
from tests.unit.sync.servers import DOWN

GRANTED, OTHER = acl("Group:g", "t"), acl("Group:h", "u")
JOINED, ON_SUBJECT = Member("RedpandaRole:r", "Group:g"), acl("Group:g", "s", type="subject")
LATER = NOW + 1


@pytest.mark.parametrize("service", [*SERVICES, SETTINGS])
def test_a_service_that_answers_again_clears_only_its_own_failure(service):
    down = dict.fromkeys([*SERVICES, SETTINGS, JOINED.role], DOWN)
    reading = read([GRANTED]).not_read(down, NOW)
    if service == SETTINGS:
        reading = reading.inspected(reading.settings, (), "", Attempt(LATER, LATER))
    else:
        reading = reading.listed(service, set(), {}, LATER, LATER)
    assert down.keys() - reading.unread.keys() == ({service, JOINED.role} if service == "roles" else {service})


def test_a_listing_says_nothing_of_another_service_or_of_a_role_that_cannot_be_read():
    other = Member("RedpandaRole:other", "Group:g")
    reading = read([GRANTED, JOINED, other])
    for _ in range(2):
        reading = reading.listed("roles", set(), {JOINED.role: DOWN}, LATER, LATER)
    assert set(reading.present) == {entry for entry, _ in reading.policy.entries()} == {GRANTED, JOINED}
    assert [reading.is_current(entry) for entry in (GRANTED, JOINED, other)] == [True, False, True]
    assert reading.unread == {JOINED.role: Attempt(LATER, LATER, DOWN, failures=2)}


def test_a_listing_replaces_the_searches_of_its_own_service_alone():
    searches = AclFilter("topic"), AclFilter("subject")
    reading = read([]).searched(searches[0], [], NOW).searched(searches[1], [], NOW)
    assert reading.listed("acls", set(), {}, LATER, LATER).searches == {searches[1]: NOW}


@pytest.mark.parametrize(("began", "is_current"), [(NOW - 1, False), (NOW, True)])
@pytest.mark.parametrize("found", [set(), {GRANTED}])
def test_an_edited_objects_entry_is_current_only_by_a_call_that_began_after_the_edit(began, is_current, found):
    reading = read([]).outdating([GRANTED], NOW).outdating([OTHER], NOW).looked_up([GRANTED], found, began)
    assert (reading.is_current(GRANTED), reading.is_current(OTHER)) == (is_current, False)


def test_an_entry_is_revoked_once_its_delete_was_answered_and_it_reads_as_absent():
    sent = read([GRANTED]).sending("delete", [GRANTED], NOW)
    answered = sent.answered("delete", [GRANTED])
    assert not sent.is_current(GRANTED) and not answered.is_revoked(GRANTED)
    assert not sent.looked_up([GRANTED], set(), LATER).is_revoked(GRANTED)
    assert not answered.looked_up([GRANTED], {GRANTED}, LATER).is_revoked(GRANTED)
    revoked = answered.looked_up([GRANTED], set(), LATER)
    assert revoked.is_revoked(GRANTED)
    made_again = revoked.sending("create", [GRANTED], LATER).answered("create", [GRANTED])
    assert not made_again.looked_up([GRANTED], set(), LATER).is_revoked(GRANTED)


def test_a_doubt_ends_only_with_a_listing_of_its_own_service_that_began_after_it():
    reading = read([]).doubting([GRANTED, JOINED], LATER).doubting([OTHER], LATER + 1).doubting([OTHER], NOW)
    assert reading.listed("acls", set(), {}, LATER, LATER + 5).doubts == {JOINED: LATER, OTHER: LATER + 1}


def test_a_new_connection_keeps_what_was_seen_as_a_guess_and_the_doubts():
    before = read([OTHER]).doubting([GRANTED], LATER).searched(AclFilter("group"), [], NOW)
    before = before.not_read({"roles": DOWN}, NOW).not_written("create", {GRANTED: DOWN}, NOW)
    reading = before.reopened([GRANTED, ON_SUBJECT])
    assert (set(reading.present), reading.doubts) == ({OTHER, GRANTED, ON_SUBJECT}, before.doubts)
    assert not (reading.listings or reading.searches or reading.unread or reading.failed or reading.is_current(OTHER))


def test_a_new_term_keeps_only_what_was_seen_and_the_settings():
    before = read([GRANTED]).doubting([GRANTED], LATER)
    reading = before.for_a_new_term()
    kept = "cluster_id", "present", "policy", "settings"
    assert all(getattr(reading, name) is getattr(before, name) for name in kept)
    assert not (reading.listings or reading.doubts)


ON_TOPICS = {acl("Group:g", name) for name in ("*", "t-", "t-1", "t-1-", "t-2", "u-")}
FENCE, OF_ROLE = acl("Group:g", "t-1", permission="deny"), acl("RedpandaRole:r", "t-2")


@pytest.mark.parametrize(
    ("wanted", "found"),
    [
        (AclFilter("topic"), {*ON_TOPICS, FENCE, OF_ROLE}),
        (AclFilter("topic", "t-1"), {FENCE, *(acl("Group:g", name) for name in ("*", "t-", "t-1"))}),
        (AclFilter("topic", permission="deny"), {FENCE}),
        (AclFilter("topic", principal="RedpandaRole:r"), {OF_ROLE}),
    ],
)
def test_a_filter_finds_the_same_in_the_reading_as_on_the_broker_and_a_search_replaces_just_that(wanted, found):
    acls = {*ON_TOPICS, FENCE, OF_ROLE, acl("RedpandaRole:r", "t-1", permission="deny", type="group")}
    reading = read([*acls, JOINED])
    assert reading.matching(wanted) == set(filter(wanted.matches, acls)) == found
    assert set(reading.searched(wanted, [], LATER).present) == {*acls, JOINED} - found


def test_the_pause_after_a_failure_doubles_up_to_ten_seconds_and_a_success_ends_the_run():
    attempt, pauses = NEVER, []
    for _ in range(2000):
        attempt = attempt.then(0, 1, DOWN)
        pauses.append(attempt.due_at(60) - 1)
    assert pauses[:7] == [0.25, 0.5, 1, 2, 4, 8, 10] and pauses[-1] == 10
    assert attempt.then(2, 3) == Attempt(2, 3)


@pytest.mark.parametrize(("took", "due"), [(1, 60), (10, 100), (50, 170)])
def test_repeated_work_that_took_long_waits_longer(took, due):
    assert Attempt(100, 100 + took).due_at(60) == 100 + due


@pytest.mark.parametrize(("action", "doubts"), [("delete", {JOINED: NOW + LOST_UPDATE_SECONDS}), ("create", {})])
def test_only_a_members_removal_can_be_undone_by_someone_elses_write(action, doubts):
    assert read([]).sending(action, [JOINED, GRANTED], NOW).doubts == doubts


def test_a_new_connection_has_none_of_the_last_ones_notices_and_is_unsure_of_the_later_services():
    before = read([]).sending("create", [OTHER], NOW)
    reading = before.inspected(before.settings, [DOWN], "a caveat", Attempt(NOW, NOW)).reopened([GRANTED, JOINED])
    assert (reading.notices, reading.caveat, reading.unsure) == ((), "", {OTHER, JOINED})


def test_a_listing_settles_an_edited_objects_entry_that_it_lacks():
    assert read([]).outdating([GRANTED], NOW).listed("acls", set(), {}, LATER, LATER).is_current(GRANTED)
