"""`python -m tests.support.dying N ARGS`: the command, killed at its Nth step.

The steps are the moments just before and just after each commit, in either store.
"""

import os
import signal
import sys
from itertools import count

from amicus.cli import main
from common.catalogue.fulltext.tantivy_engine import TantivyWriter
from common.catalogue.fulltext.whoosh_engine import WhooshWriter
from common.catalogue.sql.connection import SqliteConnection


def die_at(fatal):
    steps = count()

    def step():
        if next(steps) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    def with_steps(commit):
        return lambda *args: (step(), commit(*args), step())

    for committer in (SqliteConnection, WhooshWriter, TantivyWriter):
        committer.commit = with_steps(committer.commit)


if __name__ == "__main__":
    die_at(int(sys.argv[1]))
    main(sys.argv[2:])
