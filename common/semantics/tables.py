"""Where the tables come from: the bundled ones, each of which a data directory can replace."""

import codecs
from functools import cache
from pathlib import Path

from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.semantics.parser import parse_semantics
from common.semantics.resolution import Semantics

_BUNDLED = Path(__file__).parent


def bundled_tables() -> dict[str, str]:
    return {path.name: read_table_file(path) for path in sorted(_BUNDLED.glob("*.csv"))}


def current_tables(data_dir: DataDir) -> dict[str, str]:
    return {
        name: read_table_file(own) if (own := data_dir.semantics / name).exists() else text
        for name, text in bundled_tables().items()
    }


def load_semantics(data_dir: DataDir) -> Semantics:
    return parse_semantics(current_tables(data_dir))


@cache
def bundled_semantics() -> Semantics:
    return parse_semantics(bundled_tables())


def read_table_file(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return "\n".join(data.decode("utf-16" if wide else "utf-8-sig").splitlines()) + "\n"
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path.name}, line {line}: this is not UTF-8; save it as UTF-8") from None
