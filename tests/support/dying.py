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
from common.catalogue.sql.statements import SqlConnection


def die_at(fatal):
    steps = count()

    def step():
        if next(steps) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    def watched(commit):
        return lambda *given: (step(), commit(*given), step())

    for committer in (SqlConnection, WhooshWriter, TantivyWriter):
        committer.commit = watched(committer.commit)


if __name__ == "__main__":
    die_at(int(sys.argv[1]))
    main(sys.argv[2:])
