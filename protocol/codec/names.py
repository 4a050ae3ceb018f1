"""The codecs that a scenario may name, and their effort levels. Nothing heavy is imported here."""

from protocol.base.plugins import Kind, installed

EFFORTS = {"zstd": range(1, 20), "xz": range(10)}
DEFAULT_EFFORT = {"zstd": 1, "xz": 0}
BARE = {"zstd-raw": "zstd", "xz-raw": "xz"}  # Each back end alone, as `compression.front_end = false` names it.
STANDARD = ("jpeg2000", "htj2k", "jpeg-ls", "ccsds121", "jpeg")  # Through imagecodecs.
BUILT_IN = (*EFFORTS, *BARE, *STANDARD)


def is_plugin(name: str) -> bool:
    return name not in BUILT_IN


def effort_or_default(name: str, effort: int | None = None) -> int:
    """The effort to record for a codec. It is 0 for one that has no effort to choose."""
    return DEFAULT_EFFORT.get(name, 0) if effort is None else effort


def effort_problem(name: str, effort: int | None) -> str | None:
    if effort is None or effort in EFFORTS.get(name, range(1)):
        return None
    if name in EFFORTS:
        return f"{name} has efforts {EFFORTS[name][0]} to {EFFORTS[name][-1]}, not {effort}"
    if name in BARE:
        return f"without the front end, the effort of {BARE[name]} is chosen to reach each ratio; leave it out"
    return f"{name} has no effort to choose; leave it out"


def camera_problem(name: str, bands: int, bits_per_sample: int) -> str | None:
    if name == "jpeg" and (bands not in (1, 3) or bits_per_sample > 8):
        return f"jpeg takes 1 or 3 bands of at most 8 bits, not {bands} of {bits_per_sample}"
    if name == "jpeg-ls" and bands not in (1, 3, 4):
        return f"jpeg-ls takes 1, 3 or 4 bands, not {bands}"
    return None


def plugins_of(name: str) -> dict[Kind, str]:
    """The plug-ins that a codec's name needs, as `plugins.digests` takes them: none for a built-in codec."""
    return {"codec": name} if is_plugin(name) else {}


def name_problem(name: str) -> str | None:
    """Why a codec's name is unknown, or None. `FILE:CLASS` always passes, since its file may be given later."""
    if not is_plugin(name) or ":" in name or name in installed("codec"):
        return None
    others = ", ".join((*STANDARD, *installed("codec")))
    return f"must be 'zstd' or 'xz', not {name!r}; the other codecs are {others}, and your own as FILE:CLASS"
