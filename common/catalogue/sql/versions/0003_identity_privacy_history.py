"""Identity rules, public views, and the history that OAI-PMH needs.

The public sees nothing until the next writer has applied the privacy table, which it does when it
finds `state.privacy` null.
"""

import time

import sqlalchemy as sa
from alembic import op
from pyroaring import BitMap

revision = "0003"
down_revision = "0002"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
SORT_TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column(
        "state", sa.Column("next_database", sa.Integer(), nullable=False, server_default="1")
    )
    op.add_column("state", sa.Column("privacy", sa.Text()))
    op.add_column("items", sa.Column("inactive_number", SORT_TEXT))
    inactive = sa.text("inactive_number IS NOT NULL")
    op.create_index(
        "items_by_inactive_number",
        "items",
        ["inactive_number"],
        sqlite_where=inactive,
        postgresql_where=inactive,
    )
    op.add_column(
        "databases", sa.Column("id_field", sa.Text(), nullable=False, server_default="001")
    )
    op.add_column("databases", sa.Column("changed", sa.BigInteger()))
    op.add_column(
        "databases",
        sa.Column("public_records", sa.BigInteger(), nullable=False, server_default="0"),
    )
    op.add_column("databases", sa.Column("public_members", sa.LargeBinary()))
    op.add_column("journal", sa.Column("members", sa.LargeBinary()))
    op.add_column("journal", sa.Column("public_members", sa.LargeBinary()))
    op.add_column(
        "journal", sa.Column("restamp", sa.Boolean(), nullable=False, server_default=sa.false())
    )
    _create_tables()
    _add_identity_columns()
    _move_holdings_links()
    _fill_rows(op.get_bind())


def _create_tables() -> None:
    op.create_table(
        "public_views",
        sa.Column("item", ROW_ID, primary_key=True, autoincrement=False),
        sa.Column("substitute", sa.BigInteger()),
        sa.Column("record", sa.LargeBinary()),
        sa.Column("holdings", sa.LargeBinary()),
    )
    op.create_table(
        "oai_identifiers",
        sa.Column("database", sa.Integer(), primary_key=True),
        sa.Column("identifier", SORT_TEXT, primary_key=True),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("control_number", SORT_TEXT, nullable=False),
        sa.Column("agency", sa.Text(), nullable=False),
    )
    op.create_table(
        "harvests",
        sa.Column("database", sa.Integer(), primary_key=True),
        sa.Column("source", sa.Text(), primary_key=True),
        sa.Column("prefix", sa.Text(), nullable=False),
        sa.Column("started", sa.Text(), nullable=False),
    )
    op.create_table(
        "publications",
        sa.Column("database", sa.Integer(), primary_key=True),
        sa.Column("last_item", sa.BigInteger(), primary_key=True),
        sa.Column("time", sa.BigInteger(), nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("publications_by_time", "publications", ["database", "time", "last_item"])
    op.create_table(
        "deletions",
        sa.Column("number", ROW_ID, primary_key=True, autoincrement=False),
        sa.Column("database", sa.Integer(), nullable=False),
        sa.Column("staff", sa.Boolean(), nullable=False),
        sa.Column("control_number", SORT_TEXT, nullable=False),
        sa.Column("agency", sa.Text(), nullable=False),
    )
    op.create_index("deletions_by_control_number", "deletions", ["control_number"])
    op.create_index("deletions_by_database", "deletions", ["database", "staff", "number"])


def _add_identity_columns() -> None:
    op.add_column("items", sa.Column("alias", SORT_TEXT))
    op.add_column("items", sa.Column("alias_agency", sa.Text()))
    has_alias = sa.text("alias IS NOT NULL")
    op.create_index(
        "items_by_alias", "items", ["alias"], sqlite_where=has_alias, postgresql_where=has_alias
    )
    op.create_index("oai_identifiers_by_record", "oai_identifiers", ["database", "control_number"])


def _move_holdings_links() -> None:
    """A position was among one parent's holdings, and is now among the whole database's."""
    op.execute(
        "UPDATE holdings SET position = ordered.place FROM ("
        "SELECT database, control_number, agency,"
        " row_number() OVER (PARTITION BY database ORDER BY parent, position) AS place"
        " FROM holdings) AS ordered"
        " WHERE (holdings.database, holdings.control_number, holdings.agency)"
        " = (ordered.database, ordered.control_number, ordered.agency)"
    )
    op.create_index("holdings_by_position", "holdings", ["database", "position"], unique=True)
    op.create_table(
        "holdings_links",
        sa.Column("database", sa.Integer(), primary_key=True),
        sa.Column("position", sa.BigInteger(), primary_key=True),
        sa.Column("named", SORT_TEXT, primary_key=True),
        sa.Column("parent", SORT_TEXT, nullable=False),
        sa.Column("parent_agency", sa.Text()),
    )
    op.execute(
        "INSERT INTO holdings_links SELECT database, position, parent, parent, NULL FROM holdings"
    )
    op.create_index("holdings_links_by_parent", "holdings_links", ["database", "parent"])
    op.drop_index("holdings_by_parent", "holdings")
    op.drop_column("holdings", "parent")


def _fill_rows(connection: sa.Connection) -> None:
    def execute(statement: str, **values: object) -> None:
        connection.execute(sa.text(statement), values)

    empty = BitMap().serialize()
    execute("UPDATE state SET next_database = (SELECT coalesce(max(id), 0) + 1 FROM databases)")
    execute("UPDATE databases SET public_members = :empty", empty=empty)
    execute(
        "INSERT INTO publications SELECT id, next_item - 1, :now FROM databases, state",
        now=int(time.time()),
    )
    # A change that a crash left in the journal is completed after this migration.
    pending = "SELECT id, databases.members, added, retired FROM journal, databases"
    for database, *bitmaps in connection.execute(sa.text(f"{pending} WHERE id = database")).all():
        members, added, retired = map(BitMap.deserialize, bitmaps)
        execute(
            "UPDATE journal SET members = :members, public_members = :empty WHERE database = :id",
            members=((members | added) - retired).serialize(),
            empty=empty,
            id=database,
        )
