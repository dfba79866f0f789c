"""The architecture record, as a weights file holds it."""

import json
from dataclasses import dataclass

from keras_prunetrain.saving.formats import RECORD
from keras_prunetrain.surgery.record import Record


@dataclass(frozen=True)
class StoredRecord:
    """`saved` is the digest of the model that was saved. Version 1 lacks it."""

    record: Record
    saved: str | None
    version: int = RECORD.version

    def to_text(self) -> str:
        plans = list(map(json.loads, self.record.plans))
        fields = {"saved": self.saved, "dense": self.record.dense, "plans": plans}
        return json.dumps({**RECORD.header, **fields})

    @classmethod
    def from_text(cls, text: str) -> "StoredRecord":
        version = RECORD.check(stored := json.loads(text), "This weights file")
        record = Record(stored["dense"]).followed_by(*stored["plans"])
        return cls(record, stored.get("saved"), version)
