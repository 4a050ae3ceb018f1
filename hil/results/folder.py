"""The run folder on disk: claimed without overwriting, written as results come, and readable when cut short."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, TypeAdapter, ValidationError

from ground.checking.planfile import PLAN_FORMAT
from ground.costs import costs_of
from ground.station import journal
from hil.faults import Fault
from hil.imagery.tiles import TileOrigin
from hil.output import outfolder
from hil.results import version1
from hil.results.prediction import PREDICTION_FORMAT, StoredPrediction
from hil.results.strips import STRIPS_FORMAT, StoredStrips
from protocol.base.errors import InputError
from protocol.base.formats import Format
from protocol.base.record import Label, Record, first_problem
from protocol.base.textfile import write_text
from protocol.messages.traffic import GROUND
from protocol.plan import Plan
from protocol.plan.segmentation import Strip

HEADER, PLAN, JOURNAL = "run.json", "plan.json", "journal.jsonl"
STRIPS, PREDICTION = "strips.json", "prediction.json"
BASELINES = "baselines"  # Holds simulated runs of other plans for the same task.
CLOUD_COVER = "cloud-cover.json"
RECORD = (HEADER, PLAN, STRIPS, PREDICTION, JOURNAL)
OUR_NAMES = (
    *(*RECORD, "summary.json", "report.html", "images", "sample", "figures", "logs", "meters"),
    *(f"{table}.csv" for table in ("segments", "frames", "satellites", "energy", "links", "readings", "missing")),
    *("frame-energy.csv", "discarded.csv", "tasks.csv", "timeline.csv", CLOUD_COVER),
    BASELINES,
)

# "time-scale" is the most that boards which work in real time can stand for. "model" is a run on the paper's models.
BoardsChosenBy = Literal["scenario", "profile", "rehearsal", "time-scale", "model"]


class Header(Record):
    """How the run was set up. `command` repeats it, from inside the folder.

    `boards` is how many boards a satellite was worth; with None, as many as the time scale. `boards_needed` is the
    fewest that fitted the work of a rehearsal. `drift_corrected` says that paced cores were held to the speed that
    their host had when it was calibrated.
    """

    format: Literal["smec-run"] = "smec-run"
    version: Literal[2] = 2
    written_as_version: Literal[1, 2] = 2
    created: str
    command: str
    time_scale: float = Field(gt=0)
    time_scale_chosen_by: Literal["user", "probe", "plan"]
    images: str
    synthetic: bool
    tile_origins: tuple[TileOrigin, ...] = ()  # Of a run with a screening step, for its masks.
    faults: tuple[Fault, ...] = ()
    notices: tuple[str, ...] = ()
    software: dict[str, str]
    predicted_latency_s: tuple[float | None, ...]
    min_psnr_db: float | None = None
    boards: float | None = Field(default=None, gt=0)
    boards_chosen_by: BoardsChosenBy = "time-scale"
    boards_needed: float | None = Field(default=None, gt=0)
    simulated: bool = False
    seed: int | None = None
    drift_corrected: bool = False
    window: journal.Window | None = None

    @property
    def observed_label(self) -> Label:
        """The label of what the run itself counted or timed, such as bytes sent."""
        return "simulated" if self.simulated else "measured"

    @property
    def computed_label(self) -> Label:
        """The label of what a model worked out from the run, such as link energy."""
        return "simulated" if self.simulated else "modelled"

    def flown(self, plan: Plan) -> Plan:
        """The plan in bench seconds, with the boards that it flew with.

        The paper's models have no idle power. Where a profile stands for the boards, theirs drains a mission's
        batteries all the same.
        """
        flown = plan.stretched(self.time_scale).model_copy(update={"boards": self.boards or self.time_scale})
        if not (plan.timeline and plan.profile):
            return flown
        costs = costs_of(flown)
        satellites = (
            own.model_copy(update={"idle_w": own.idle_w or costs.idle_w(n, own.max_frequency_hz) or 0.0})
            for n, own in enumerate(plan.satellites)
        )
        return flown.model_copy(update={"satellites": tuple(satellites)})


RUN_FORMAT = Format("run", Header, "smec run", (version1.upgrade_header,))


def check_free(folder: Path) -> None:
    """Refuses a folder that holds results. The files of a run that was killed before it started are removed."""
    with suppress(OSError, InputError), (folder / JOURNAL).open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        found = {name for name in OUR_NAMES if (folder / name).exists()}
        if found <= set(RECORD) and not any(isinstance(entry, journal.Started) for entry in read_journal(folder)):
            for name in RECORD:
                (folder / name).unlink(missing_ok=True)
    outfolder.check_free(folder, OUR_NAMES, "a run")


class Writer:
    """Claims the folder by creating its journal, which only one of two racing runs can do, and locking it."""

    def __init__(self, folder: Path) -> None:
        check_free(folder)
        self.folder = folder
        self.started = False
        self.error: OSError | None = None
        self._made_folder = not folder.exists()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = (folder / JOURNAL).open("xb", buffering=0)
            with suppress(OSError):  # Where there are no locks, nothing is ever cleared away.
                fcntl.flock(self._file, fcntl.LOCK_EX)
        except OSError as error:
            raise InputError(f"cannot write a run to {folder}: {error.strerror}") from error

    def begin(self, header: Header, plan: Plan) -> None:
        """The header is written last, so a folder that has one has the rest."""
        write_text(self.folder / PLAN, plan.model_dump_json())
        write_text(self.folder / STRIPS, StoredStrips.of(plan).model_dump_json())
        write_text(self.folder / PREDICTION, StoredPrediction.of(header.flown(plan)).model_dump_json())
        write_text(self.folder / HEADER, header.model_dump_json(indent=2))

    def record(self, entry: journal.Entry) -> None:
        """Raises at the first failure to write, and is silent from then on, so that the run can end in order."""
        self.started |= isinstance(entry, journal.Started)
        if self.error:
            return
        line = memoryview(entry.model_dump_json().encode() + b"\n")
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError as error:
            self.error = OSError(error.errno, error.strerror, str(self.folder / JOURNAL))
            raise self.error from error

    def close(self) -> None:
        """A run that never started leaves nothing behind, so the same command can be tried again."""
        self._file.close()
        if not self.started:
            for name in RECORD:
                (self.folder / name).unlink(missing_ok=True)
            if self._made_folder and not any(self.folder.iterdir()):
                self.folder.rmdir()


def read_setup(folder: Path) -> tuple[Header, Plan]:
    if not (folder / HEADER).is_file():
        if (folder / JOURNAL).is_file() and not (folder / JOURNAL).stat().st_size:
            raise InputError(
                f"the run in {folder} has not begun, or was killed while it was starting, so there is nothing to "
                "report; if it was killed, run it again"
            )
        raise InputError(f"{folder} is not a run folder: it has no {HEADER}")
    header = RUN_FORMAT.read(folder / HEADER)
    plan = PLAN_FORMAT.read(folder / PLAN)
    is_beyond = header.window and not all(0 <= frame < len(plan.frames) for frame in header.window.frames)
    if len(header.predicted_latency_s) != len(plan.frames) or is_beyond:
        raise InputError(f"{folder / PLAN} is not the plan of this run")
    return header, plan


class Recorded(NamedTuple):
    """All that a folder of any version records. `entries` are read as they are needed."""

    header: Header
    plan: Plan
    strips: list[list[Strip]]
    prediction: StoredPrediction
    entries: Iterator[journal.Entry]


def read_record(folder: Path) -> Recorded:
    """Version 1 stored only the predicted latency, so the rest of its prediction is made now."""
    header, plan = read_setup(folder)
    if header.written_as_version == 1:
        entries = version1.upgrade_journal(read_journal(folder))
        return Recorded(header, plan, list(version1.cut(plan)), StoredPrediction.of(header.flown(plan)), entries)
    strips = list(STRIPS_FORMAT.read(folder / STRIPS).by_frame(plan, folder / STRIPS))
    prediction = PREDICTION_FORMAT.read(folder / PREDICTION)
    everyone = range(len(plan.satellites))
    links = {(n, peer) for n in everyone for peer in (*plan.topology.neighbours(n), GROUND)}
    if len(prediction.satellites) != len(everyone) or any(
        (x.sender, x.receiver) not in links for x in prediction.links
    ):
        raise InputError(f"{folder / PREDICTION} is not the prediction of this run")
    return Recorded(header, plan, strips, prediction, read_journal(folder))


def read_journal(folder: Path) -> Iterator[journal.Entry]:
    """A last line that was cut short is left out. Damage anywhere else is an error."""
    adapter: TypeAdapter[journal.Entry] = TypeAdapter(Annotated[journal.Entry, Field(discriminator="kind")])
    path = folder / JOURNAL
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            for number, line in enumerate(file, 1):
                try:
                    yield adapter.validate_json(line)
                except ValidationError as error:
                    if line.endswith("\n") and line.strip():
                        raise InputError(f"{path}: line {number}: {first_problem(error)}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def write_json(path: Path, data: object) -> None:
    write_text(path, json.dumps(data, indent=2, allow_nan=False) + "\n")
