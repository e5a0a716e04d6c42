"""The MIRE process."""

from contextlib import closing

from common.bus.worker import run_worker
from common.catalogue.reader import CatalogueReader
from common.catalogue.results import ResultTable
from common.runtime.process import start_process
from services.mire.builder import RecordBuilder


def main() -> None:
    process = start_process("mire")
    with (
        closing(CatalogueReader(process.data_dir)) as catalogue,
        closing(ResultTable(process.data_dir)) as results,
    ):
        run_worker(process, RecordBuilder(catalogue, results).handle)


if __name__ == "__main__":
    main()
