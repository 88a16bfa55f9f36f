"""Writes TensorBoard's event files directly: no thread, so a full disk raises where it happens."""

import io
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter


def scalar(tag: str, value: float, step: int) -> Event:
    return Event(step=step, summary=Summary(value=[Summary.Value(tag=tag, simple_value=value)]))


def image(tag: str, png: bytes, step: int = 0) -> Event:
    width, height = int.from_bytes(png[16:20]), int.from_bytes(png[20:24])
    content = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
    return Event(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=content)]))


def hyperparameters(values: dict[str, Any], trial: str) -> Event:
    return Event(summary=hparams.hparams_pb(values, trial_id=trial))


class EventFile:
    """One run of TensorBoard's. The file is made by the first write."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path: Path | None = None

    def write(self, events: Iterable[Event]) -> None:
        if not (events := list(events)):
            return
        if self._path is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            name = f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}"
            self._path, events = self._folder / name, [Event(file_version="brain.Event:2"), *events]
        content = io.BytesIO()
        records = RecordWriter(content)
        for event in events:
            event.wall_time = time.time()
            records.write(event.SerializeToString())
        with self._path.open("ab") as file:
            file.write(content.getvalue())
