"""The journal: what the controller heard, decided and was told, kept in SQLite."""

from gridhelm.controller.journal.recorder import Journal
from gridhelm.controller.journal.retention import Retention
from gridhelm.controller.journal.schema import FILE_NAME

__all__ = ["FILE_NAME", "Journal", "Retention"]
