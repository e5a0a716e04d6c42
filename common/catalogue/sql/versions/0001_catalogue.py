"""The first format."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

Number = sa.BigInteger().with_variant(sa.Integer, "sqlite")
SortText = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def key(name: str, kind: sa.types.TypeEngine[int] | sa.types.TypeEngine[str]) -> sa.Column[int]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)  # type: ignore[arg-type]


def required(**columns: object) -> list[sa.Column[int]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in columns.items()]  # type: ignore[arg-type]


def upgrade() -> None:
    small, big, text, blob = sa.Integer(), sa.BigInteger(), sa.Text(), sa.LargeBinary()
    state = op.create_table("state", *required(generation=big, edition=small, next_item=big))
    op.bulk_insert(state, [{"generation": 0, "edition": 0, "next_item": 1}])
    op.create_table(
        "databases",
        key("id", small),
        *required(name=text, record_type=text, records=big, members=blob),
    )
    op.create_table(
        "items",
        key("number", Number),
        *required(database=small),
        sa.Column("control_number", SortText),
        *required(agency=text, digest=blob, work=big, flavour=text, record=blob),
        sa.Column("holdings", blob),
    )
    op.create_index("items_by_control_number", "items", ["control_number"])
    op.create_table(
        "holdings",
        key("database", small),
        key("control_number", SortText),
        key("agency", text),
        *required(parent=SortText, position=big, record=blob),
    )
    op.create_index("holdings_by_parent", "holdings", ["database", "parent"])
    op.create_table("successors", key("item", Number), *required(successor=big))
    op.create_table("twins", key("item", Number), *required(work=big))
    op.create_table(
        "journal",
        key("database", small),
        *required(added=blob, retired=blob, published=sa.Boolean()),
    )
    op.create_table(
        "editions", key("number", small), *required(engine=text, policy=text, next_heading=big)
    )
    op.create_table(
        "heading_kinds",
        key("id", small),
        *required(edition=small, record_type=text, function=text, indexes=text),
    )
    op.create_table(
        "headings",
        key("kind", small),
        key("sort_form", SortText),
        *required(id=big, display_form=text),
        sqlite_with_rowid=False,
    )
    op.create_table("access_points", key("heading", big), key("item", big), sqlite_with_rowid=False)
    op.create_table(
        "limiters",
        key("edition", small),
        key("name", text),
        key("value", SortText),
        key("block", small),
        *required(members=blob),
    )
    op.create_table(
        "sort_keys",
        key("edition", small),
        key("item", big),
        *(sa.Column(name, SortText) for name in ("title", "author", "year")),
        sqlite_with_rowid=False,
    )
