"""The MISR process."""

from functools import cache, partial

from common.catalogue.reader import CatalogueReader
from common.runtime.process import run_async, start_process
from services.misr.server import serve

if __name__ == "__main__":
    process = start_process("misr")
    catalogue = cache(
        partial(CatalogueReader, process.data_dir)
    )  # opened on the thread that reads it
    run_async(partial(serve, process, lambda staff: catalogue().databases(staff=staff)))
