"""Bounds on input, well above real use. Anything past one is refused before memory is spent on it."""

from protocol.base.errors import InputError

MAX_SATELLITES = 1_000
MAX_CORES = 256
MAX_FRAMES = 100_000
MAX_FRAME_WIDTH = 10_000
MAX_TASK_IMAGES = 1_000_000
MAX_TASKS = 1_000
MAX_STATIONS = 200
MAX_MISSION_S = 30 * 86_400.0
MAX_PLAN_SHARES = 1_500_000  # Over all frames; a share is one satellite's part of one frame.
MAX_DISTINCT_SHARES = 400_000  # Counting equal frames once. So many, with their frames, fit one control message.
MAX_PLANNER_CELLS = 50_000  # Kinds of frame, times the satellites that may compress.
MAX_PLANNER_TERMS = 10_000_000  # Those cells, times the links and the energy budgets that can bind.
MAX_MISSION_LEGS = 20_000_000  # Epochs, times the square of the satellites.
MAX_UPLINKED_FRAMES = 2_000_000  # Frames times satellites, in a short task, where each agent is sent every frame.
MAX_IMAGE_SIDE_PX = 65_535
MAX_BANDS = 256
MAX_IMAGE_SAMPLES = 2**28
MAX_RATIO = 1_000.0
TIME_SCALES = (1e-3, 1e7)
MAX_AREA_VERTICES = 1_000_000
MAX_NESTING = 32
MAX_TEXT_FILE_BYTES = 256 * 2**20
MAX_CONTROL_MESSAGE_BYTES = 64 * 2**20
MAX_CHUNK_BYTES = 256 * 2**10


def check_time_scale(scale: float | None) -> None:
    if scale is not None and not TIME_SCALES[0] <= scale <= TIME_SCALES[1]:
        raise InputError(f"--time-scale {scale:g}: it must be between {TIME_SCALES[0]:g} and {TIME_SCALES[1]:g}")
