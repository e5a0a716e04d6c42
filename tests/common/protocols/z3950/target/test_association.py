from common.protocols.z3950.target.association import Association
from common.runtime.settings.sections import LimitSettings
from tests.support.backend import MemorySession


def note_sets(association, names):
    association.set_sizes.update((name, 1) for name in names)
    return "".join(sorted(association.set_sizes))


def test_only_the_latest_result_sets_sizes_are_kept(backend):
    association = Association(backend, "", LimitSettings(result_sets=2))
    assert note_sets(association, "abac") == "ac"


def test_a_reload_can_raise_the_limit_on_result_sets_and_loses_none_by_lowering_it(backend):
    association = Association(backend, "", LimitSettings(result_sets=2))
    note_sets(association, "aba")
    association.set_limits(LimitSettings(result_sets=3))
    assert note_sets(association, "c") == "abc"
    association.set_limits(LimitSettings(result_sets=1))
    assert note_sets(association, "") == "abc"
    assert note_sets(association, "d") == "acd"


def test_a_session_that_opens_after_its_client_has_gone_is_closed(backend):
    association, session = Association(backend, "", LimitSettings()), MemorySession(backend, None)
    association.close()
    association.attach(session)
    assert session.closed
