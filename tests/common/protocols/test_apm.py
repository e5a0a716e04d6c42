from typing import get_args

from common.protocols.apm import ApmRequest

RELEASED_OPERATIONS = {
    *("save_query", "saved_queries", "delete_query"),
    *("save_set", "saved_sets", "restore_set", "delete_saved_set"),
    *("log_search", "search_log", "delete_logged_search"),
    *("targets", "use_target"),
}


def test_every_released_operation_keeps_its_name_on_the_wire():
    assert {kind.__struct_config__.tag for kind in get_args(ApmRequest)} >= RELEASED_OPERATIONS
