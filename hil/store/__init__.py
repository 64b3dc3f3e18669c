"""A database that indexes the run folders, and that can always be rebuilt from them."""

from wbsn._util import extras

extras.require("sqlalchemy", "station")

from wbsn.hil.store.csv_export import write_csv  # noqa: E402
from wbsn.hil.store.database import StoreDown  # noqa: E402
from wbsn.hil.store.index import CatchUp, Index, RunRow  # noqa: E402
from wbsn.hil.store.openhtf_export import write_openhtf  # noqa: E402

__all__ = [
    "CatchUp",
    "Index",
    "RunRow",
    "StoreDown",
    "write_csv",
    "write_openhtf",
]
