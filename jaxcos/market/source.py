"""The type of what the reader takes, in a module that does not load pandas."""

import os
from typing import IO, TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame"
