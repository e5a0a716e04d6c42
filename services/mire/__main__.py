"""The MIRE process."""

from contextlib import closing

from common.bus.worker import run_worker
from common.catalogue.reader import CatalogueReader
from common.catalogue.results import ResultTable
from common.runtime.process import start_process
from common.semantics.tables import load_holdings_table
from services.mire.builder import RecordBuilder


def main() -> None:
    process = start_process("mire")
    with (
        closing(CatalogueReader(process.data_dir)) as catalogue,
        closing(ResultTable(process.data_dir)) as results,
    ):
        builder = RecordBuilder(catalogue, results)

        def load_tables() -> None:
            builder.holdings_table = load_holdings_table(process.data_dir)

        load_tables()
        process.on_reload(load_tables)
        run_worker(process, builder.handle)


if __name__ == "__main__":
    main()
