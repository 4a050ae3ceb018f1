"""The base of every typed record, and the words that say where a number came from."""

from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from protocol.base.errors import InputError

Label = Literal["measured", "estimated", "simulated", "modelled"]
FrequencyControl = Literal["hardware", "simulated", "emulated"]
# `MODULE:NAME`, or the name of an entry point.
PluginName = Annotated[str, Field(pattern=r"^[\w.-]{1,100}(:\w{1,100})?$")]
CodecName = PluginName  # Or one of `protocol.codec.names.BUILT_IN`.


class Record(BaseModel):
    """Immutable, with no unknown fields and no NaN or infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


R = TypeVar("R", bound=Record)


def first_problem(error: ValidationError) -> str:
    """One line for a validation failure: where, and what is wrong."""
    problem = error.errors(include_url=False, include_input=False)[0]
    place = ".".join(str(part) for part in problem["loc"])
    cause = problem["msg"].removeprefix("Value error, ")
    return f"{place}: {cause}" if place else cause


def parse(model: type[R], data: object, place: object) -> R:
    """Validates `data`, or raises InputError. `place`, usually a file's path, begins the error message."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{place}: {first_problem(error)}") from error
