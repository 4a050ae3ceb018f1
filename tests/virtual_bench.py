"""A virtual board on a clock that the test turns."""

from hil.virtual import spec
from hil.virtual.model import BoardModel, Surroundings
from onboard.drivers.boards import simulated
from onboard.drivers.boards.board import VIRTUAL_FOLDER
from onboard.drivers.system import sysfs


class Bench:
    def __init__(self, kind, root, **surroundings):
        self.spec, self.root, self.time_s, self.true_j = spec(kind), root, 0.0, 0.0
        self.model = BoardModel(self.spec, root, Surroundings(**surroundings), 0, 0.0)
        self.close = self.model.close

    def write(self, **files):
        for policy in self.model.policies:
            for name, value in files.items():
                sysfs.write(policy.folder / f"scaling_{name}", value)
        self.model.take_writes()

    def read(self, name):
        return sysfs.read_text(self.model.policies[0].folder / f"scaling_{name}")

    def pin(self, frequency_hz):
        self.write(governor="userspace", min_freq=0, setspeed=round(frequency_hz / 1e3))

    def report(self, cores, busy_s):
        clock_hz = self.model.policies[0].real_khz * 1e3
        with (self.root / VIRTUAL_FOLDER / simulated.WORK_FILE).open("ab") as work:
            work.writelines(simulated.WORK_RECORD.pack(cpu, clock_hz, busy_s) for cpu in range(cores))

    def run(self, seconds, cores=0):
        self.report(cores, seconds)
        self.time_s += seconds
        self.true_j += self.model.advance(self.time_s) * seconds
