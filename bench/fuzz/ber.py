"""Fuzz the BER decoder and the Z39.50 target behind it.

    python -m bench.fuzz.ber -max_total_time=60

Whatever bytes arrive, the target must answer with APDUs that decode, or wait for more.
"""

import sys
import tempfile
from pathlib import Path


def main() -> None:
    import atheris

    with atheris.instrument_imports(include=["common.asn1", "common.protocols.z3950"]):
        from bench.fuzz.z3950 import check, seeds

    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], check)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
