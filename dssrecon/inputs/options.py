"""The options that say how to read tables. Importing this must stay cheap: `--help` does."""

from dataclasses import dataclass

from dssrecon.option import option


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read the tables."""

    timezone: str | None = option(None, "The feeder's time zone, such as Europe/Lisbon.")
