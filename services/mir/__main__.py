"""The MIR process."""

from common.process.startup import start
from common.semantics.tables import load_semantics
from services.mir.shell import serve

if __name__ == "__main__":
    serve(start("mir"), load_semantics)
