"""An area's frame widths, for the paper's camera."""

from ground.mission.areas import read_area
from ground.scenario.tables import CameraSettings


def frame_widths(path, heading_deg, notices=None, gsd_m=0.5):
    area = read_area(path, [] if notices is None else notices)
    return tuple(map(len, area.scan(heading_deg, CameraSettings.model_construct(gsd_m=gsd_m)).lefts))
