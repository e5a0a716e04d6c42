"""A table for sort keys as numbers. It stays empty until the next load or reindex."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "sort_ordinals",
        sa.Column("edition", sa.Integer(), primary_key=True, autoincrement=False),
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("through", sa.BigInteger(), nullable=False),
        sa.Column("keyed", sa.LargeBinary(), nullable=False),
        sa.Column("ordinals", sa.LargeBinary(), nullable=False),
    )
