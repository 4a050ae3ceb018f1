"""What was predicted for a run before it flew. It is stored, so that later models cannot change it."""

from collections.abc import Sequence
from typing import Literal

from ground.costs import costs_of
from ground.prediction import predict
from protocol.base.formats import Format
from protocol.base.record import Record
from protocol.plan import Plan


class StageTimes(Record):
    """A strip's mean time in each stage."""

    scatter_s: float
    queue_s: float
    compress_s: float
    gather_s: float


class PredictedWork(Record):
    """`processing_j` is above idle. Only a profile knows `meter_total_j`, all that the meter would read."""

    bits: float
    output_bits: float
    cycles: float
    busy_s: float
    processing_j: float
    meter_total_j: float | None
    stages: StageTimes | None


class PredictedLoad(Record):
    sender: int
    receiver: int
    scatter_bits: float
    gather_bits: float
    scatter_j: float
    gather_j: float


class StoredPrediction(Record):
    """Times are bench seconds. Each frame's latency is in the run's header."""

    format: Literal["smec-prediction"] = "smec-prediction"
    version: Literal[1] = 1
    satellites: tuple[PredictedWork, ...]
    links: tuple[PredictedLoad, ...]

    @classmethod
    def of(cls, flown: Plan) -> "StoredPrediction":
        prediction = predict(flown)
        stages = {n: StageTimes(**times._asdict()) for n, times in prediction.timing.stages.items()}
        satellites = tuple(
            PredictedWork(
                bits=work.bits,
                output_bits=work.output_bits,
                cycles=work.cycles,
                busy_s=work.busy_s,
                processing_j=work.processing_j,
                meter_total_j=prediction.meter_total_j([n]),
                stages=stages.get(n),
            )
            for n, work in enumerate(prediction.shares)
        )
        links = (PredictedLoad(sender=a, receiver=b, **vars(load)) for (a, b), load in prediction.links.items())
        return cls(satellites=satellites, links=tuple(links))

    def processing_j(self, satellites: Sequence[int]) -> float:
        return sum(self.satellites[n].processing_j for n in satellites)

    def meter_total_j(self, satellites: Sequence[int]) -> float | None:
        """For satellites that share one board, and so idle once."""
        totals_j = [self.satellites[n].meter_total_j for n in satellites]
        if totals_j[0] is None or None in totals_j:
            return None
        return totals_j[0] + self.processing_j(satellites[1:])


def predicted_ratio(plan: Plan, compressed_bits: float) -> float | None:
    """The overall ratio, if the plan's shares compress to `compressed_bits`. None if nothing is sent.

    Like a run's ratio, it leaves out what a screening step discards.
    """
    direct_bits = sum(frame.direct_bits for frame in plan.frames)
    kept_bits = costs_of(plan).kept * (plan.images * plan.camera.image_bits - direct_bits)
    return (direct_bits + kept_bits) / sent_bits if (sent_bits := direct_bits + compressed_bits) else None


PREDICTION_FORMAT = Format("prediction", StoredPrediction, "smec run")
