"""What a run's screening step discarded and, against reference masks, how much of that was right.

In place of a discarded strip its worker sends one byte, so the strip counts as delivered, and the frame's latency
includes that byte. Discarded strips are left out of the segments, the PSNR and every ratio. The step's own cycles are
left out of `cycles_over_model`, but energy and busy times include them.
"""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from ground.costs import costs_of
from hil.output.format_numbers import counted, figure
from hil.results.folder import CLOUD_COVER
from protocol.base.errors import InputError
from protocol.base.formats import Format
from protocol.base.record import Label, Record
from protocol.plan.segmentation import Strip

if TYPE_CHECKING:
    from hil.results.run import Run

MOSTLY = 0.5  # A strip should be discarded if at least this much of it is cloud.
DISCARDED_COLUMNS = (
    *("frame", "image", "first_row", "rows", "satellite", "raw_bytes", "attempt", "captured_s", "delivered_s"),
    "screening_cycles",
)


class CloudCover(Record):
    """For each of a run's strips, the fraction of its pixels that `masks` mark. None where its scene has no mask."""

    format: Literal["smec-cloud-cover"] = "smec-cloud-cover"
    version: Literal[1] = 1
    masks: str
    strips: tuple[Annotated[float, Field(ge=0, le=1)] | None, ...]


CLOUD_COVER_FORMAT = Format("cloud-cover", CloudCover, "smec report DIR --masks PATH")


@dataclass(frozen=True)
class Score:
    """Counts of the screened strips that have a mask. The two fractions are of the pixels in those strips."""

    masks: str
    rightly_kept: int
    wrongly_kept: int
    rightly_dropped: int
    wrongly_dropped: int
    clear_pixels_dropped: float | None
    cloud_pixels_kept: float | None


@dataclass(frozen=True)
class Screening:
    """`kept` is a fraction of the bits that were screened. Strips that go down raw are not screened."""

    step: str
    label: Label
    segments_screened: int
    images_discarded: int
    kept: float | None
    predicted_kept: float
    cycles_per_bit: float | None
    score: Score | None


def screening_of(run: "Run") -> Screening | None:
    if (step := run.plan.screening) is None:
        return None
    screened = [row for row in (*run.segments, *run.discarded) if not row.is_raw]
    rows, camera = sum(row.rows for row in screened), run.plan.camera
    timed = [row for row in screened if row.screening_cycles is not None]
    timed_bits = sum(row.rows for row in timed) * camera.row_bits
    dropped_rows: Counter[tuple[int, int]] = Counter()
    for row in run.discarded:
        dropped_rows[row.frame, row.image] += row.rows
    return Screening(
        step=step,
        label=run.header.observed_label,
        segments_screened=len(screened),
        images_discarded=sum(count == camera.height_px for count in dropped_rows.values()),
        kept=1 - dropped_rows.total() / rows if rows else None,
        predicted_kept=costs_of(run.plan).kept,
        cycles_per_bit=sum(row.screening_cycles or 0.0 for row in timed) / timed_bits if timed else None,
        score=_score(run, run.folder / CLOUD_COVER),
    )


def _score(run: "Run", path: Path) -> Score | None:
    if not path.is_file():
        return None
    cover, strips = CLOUD_COVER_FORMAT.read(path), [strip for frame in run.log.frames for strip in frame]
    if len(cover.strips) != len(strips):
        raise InputError(f"{path}: these are not the strips of this run; remove the file, or give --masks again")
    judged: list[tuple[Strip, float, bool]] = [
        (strip, cloud, delivered.discarded)
        for strip, cloud in zip(strips, cover.strips, strict=True)
        if cloud is not None and (delivered := run.log.delivered.get(strip.id)) and delivered.job
    ]
    counts = Counter((is_dropped, cloud >= MOSTLY) for _, cloud, is_dropped in judged)
    clear = [(strip.rows * (1 - cloud), is_dropped) for strip, cloud, is_dropped in judged]
    cloudy = [(strip.rows * cloud, not is_dropped) for strip, cloud, is_dropped in judged]
    return Score(
        masks=cover.masks,
        rightly_kept=counts[False, False],
        wrongly_kept=counts[False, True],
        rightly_dropped=counts[True, True],
        wrongly_dropped=counts[True, False],
        clear_pixels_dropped=_marked_part(clear),
        cloud_pixels_kept=_marked_part(cloudy),
    )


def _marked_part(amounts: list[tuple[float, bool]]) -> float | None:
    total = sum(amount for amount, _ in amounts)
    return sum(amount for amount, is_marked in amounts if is_marked) / total if total else None


def describe(screening: Screening, discarded: int) -> str:
    if screening.kept is None:
        return f"No strip reached a worker, so the screening step {screening.step} saw none."
    whole = f", {counted(count, 'whole image')} among them" if (count := screening.images_discarded) else ""
    text = (
        f"The screening step {screening.step} discarded {discarded} of "
        f"{counted(screening.segments_screened, 'strip')}{whole}. It kept {100 * screening.kept:.0f} % of their bits "
        f"({screening.label}), where {100 * screening.predicted_kept:.0f} % were expected."
    )
    if score := screening.score:
        cloudy, clear = score.wrongly_kept + score.rightly_dropped, score.wrongly_dropped + score.rightly_kept
        text += (
            f" Against the masks, {score.wrongly_kept} of {cloudy} cloudy strips were wrongly kept, and "
            f"{score.wrongly_dropped} of {clear} clear ones wrongly dropped."
        )
        if score.clear_pixels_dropped is not None:
            text += f" That lost {figure(100 * score.clear_pixels_dropped)} % of the clear pixels."
    return text
