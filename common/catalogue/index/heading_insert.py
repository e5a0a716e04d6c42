"""Adding a batch's headings and access points, a set at a time. Row by row takes twice as long.

SQLite reads them from JSON. PostgreSQL has them copied to a temporary table.
"""

from collections.abc import Mapping
from itertools import count

from sqlalchemy import Column, MetaData, Table

from common.catalogue.index.analysis import HeadingBatch
from common.catalogue.sql.statements import (
    BulkInsert,
    SqlConnection,
    SqlStatement,
    json_list,
    raw_sql,
)

_LATEST_DISPLAY_FORM = """
    ON CONFLICT (kind, sort_form) DO UPDATE SET display_form = excluded.display_form
    WHERE headings.display_form <> excluded.display_form
"""

_FROM_JSON = """
    INTO headings (kind, sort_form, id, display_form)
    SELECT :kind, key, :first + rowid, value
    FROM json_each(:displays) WHERE true
"""
# For a statement that might have to be undone by itself, SQLite first copies each page it changes.
_ADD_HEADINGS_FROM_JSON = raw_sql("kind first displays", f"INSERT OR IGNORE {_FROM_JSON}")
_PUT_HEADINGS_FROM_JSON = raw_sql(
    "kind first displays", f"INSERT {_FROM_JSON} {_LATEST_DISPLAY_FORM}"
)
_ADD_ACCESS_POINTS_FROM_JSON = raw_sql(
    "items kind",
    """
    INSERT OR IGNORE INTO access_points (heading, item)
    SELECT headings.id, item.value
    FROM json_each(:items) AS staged CROSS JOIN headings CROSS JOIN json_each(staged.value) AS item
    WHERE kind = :kind AND sort_form = staged.key
    """,
)

_COLUMNS = "kind sort_form id display_form items"
_MAKE = raw_sql(
    "",
    "CREATE TEMPORARY TABLE IF NOT EXISTS staged_headings "
    '(kind integer, sort_form text COLLATE "C", id bigint, display_form text, items json)',
)
_STAGE = BulkInsert(_COLUMNS, Table("staged_headings", MetaData(), *map(Column, _COLUMNS.split())))
_PUT_HEADINGS = raw_sql(
    "",
    """
    INSERT INTO headings (kind, sort_form, id, display_form)
    SELECT kind, sort_form, id, display_form FROM staged_headings
    """
    + _LATEST_DISPLAY_FORM,
)
_ADD_ACCESS_POINTS = raw_sql(
    "",
    """
    INSERT INTO access_points (heading, item)
    SELECT (SELECT id FROM headings WHERE kind = staged.kind AND sort_form = staged.sort_form),
           CAST(json_array_elements_text(items) AS bigint)
    FROM staged_headings AS staged
    """,
)
_EMPTY = raw_sql("", "TRUNCATE staged_headings")


def add_headings(
    connection: SqlConnection, kinds: Mapping[int, HeadingBatch], first_id: int, revising: bool
) -> None:
    """Each is offered an id, counting from `first_id`. One that is there already keeps its own.

    With `revising`, it takes the new display form, which may correct an accent or a capital.
    """
    if connection.engine.dialect.name == "sqlite":
        put = _PUT_HEADINGS_FROM_JSON if revising else _ADD_HEADINGS_FROM_JSON
        _from_json(connection, put, kinds, first_id)
    else:
        _by_copy(connection, kinds, first_id)


def _from_json(
    connection: SqlConnection, put: SqlStatement, kinds: Mapping[int, HeadingBatch], first_id: int
) -> None:
    for kind, (size, display_forms, items) in kinds.items():
        connection.execute(put, kind, first_id, display_forms)
        connection.execute(_ADD_ACCESS_POINTS_FROM_JSON, items, kind)
        first_id += size


def _by_copy(connection: SqlConnection, kinds: Mapping[int, HeadingBatch], first_id: int) -> None:
    ids = count(first_id)
    rows = (
        (kind, sort_form, next(ids), display_form, json_list(items))
        for kind, headings in kinds.items()
        for sort_form, display_form, items in headings.decode()
    )
    connection.execute(_MAKE)
    connection.execute_many(_STAGE, rows)
    for statement in (_PUT_HEADINGS, _ADD_ACCESS_POINTS, _EMPTY):
        connection.execute(statement)
