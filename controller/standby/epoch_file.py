"""The highest epoch that is known, kept in the state folder so that it outlives the broker."""

import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import structlog
from pydantic import BaseModel, Field, ValidationError

from gridhelm.controller.mqtt.messages import MAX_EPOCH
from gridhelm.controller.operators.alarms import AlarmName, Condition
from gridhelm.controller.saver import Saver

_MOST_BYTES = 1024

log = structlog.get_logger()


class _Stored(BaseModel):
    version: Literal[1] = 1
    epoch: int = Field(ge=0, le=MAX_EPOCH)


class EpochFile:
    """It is written in a thread, so that a slow disk cannot delay a take-over."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "epoch.json"
        self.epoch = self._read()
        self._saver = Saver(self._path, lambda: self._write(self.epoch))

    def keep(self, epoch: int) -> None:
        if epoch > self.epoch:
            self.epoch = epoch
            self._saver.changed()

    async def run(self) -> None:
        await self._saver.run()

    def conditions(self) -> Iterator[Condition]:
        if self._saver.failure:
            yield Condition(AlarmName.EPOCH_NOT_SAVED, self._saver.failure)

    def _read(self) -> int:
        try:
            with self._path.open("rb") as file:
                return _Stored.model_validate_json(file.read(_MOST_BYTES)).epoch
        except (FileNotFoundError, NotADirectoryError):
            return 0
        except (OSError, ValidationError):
            # The retained status and the gateways' acknowledgements know it too.
            log.warning("epoch_file_not_used", path=str(self._path))
            return 0

    def _write(self, epoch: int) -> None:
        draft = self._path.with_suffix(f".{uuid.uuid4().hex}.part")
        try:
            with draft.open("x") as file:  # Another instance may share the folder.
                file.write(_Stored(epoch=max(epoch, self._read())).model_dump_json())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)
