"""The `external_meter` of a board in the testbed file. No other file can name a command."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, model_validator

from protocol.base.record import Record

Word = Annotated[str, Field(pattern=r"^[^\x00]*$")]
Query = Annotated[str, Field(pattern=r"^[ -~]*\?[ -~]*$")]


class ExternalMeterSettings(Record):
    """A `command` that runs in `folder` and prints readings, or a `visa` instrument that is asked every `interval_s`.

    An instrument's power is the product of its answers to `queries` and of `scale`. If `lag_s` is given, the meter's
    lag is not measured.
    """

    command: tuple[Word, ...] | None = Field(default=None, min_length=1)
    folder: Path = Path()
    visa: Word | None = Field(default=None, min_length=1)
    visa_library: Word = ""
    queries: tuple[Query, ...] = Field(default=("MEAS:VOLT?", "MEAS:CURR?"), min_length=1)
    interval_s: float = Field(default=0.1, ge=0.001, le=60)
    scale: float = 1.0
    covers: str = "what its user wired it to"
    error_pct: float = Field(default=2.0, ge=0, le=100)
    lag_s: float | None = Field(default=None, ge=0, le=60)

    @model_validator(mode="after")
    def _is_one_kind(self) -> "ExternalMeterSettings":
        if (self.command is None) == (self.visa is None):
            raise ValueError('give either command = ["PROGRAM", "ARGUMENT"] or visa = "RESOURCE"')
        if self.command and (keys := sorted({"visa_library", "queries", "interval_s"} & self.model_fields_set)):
            raise ValueError(f"{keys[0]} is for a visa instrument; a command prints readings at its own pace")
        if not self.scale:
            raise ValueError("scale must not be zero")
        return self

    def relative_to(self, base: Path) -> "ExternalMeterSettings":
        library, at, backend = self.visa_library.partition("@")
        if library and (base / library).exists():
            library = str(base / library)
        return self.model_copy(
            update={"folder": base / self.folder.expanduser(), "visa_library": library + at + backend}
        )
