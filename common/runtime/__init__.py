"""What every process has in common: settings, the data directory, start-up, logs and translation."""

import gc
import os

SUPERVISED = "AMICUS_SUPERVISED"  # in the environment of every process that `serve` starts

if SUPERVISED in os.environ:
    # Imports make no garbage, yet searching for it slows them by a sixth. `ready` lowers this.
    gc.set_threshold(200_000)
