"""The operator console: a page, and the read-only data that it shows."""

from gridhelm.controller.console.frame import Sight
from gridhelm.controller.console.routes import mount_console

__all__ = ["Sight", "mount_console"]
