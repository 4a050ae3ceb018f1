"""The paper's claims, each beside what the planners find.

The comparison is with the paper's text, and not with points read from its plots. A count agrees if it is exact, and a
factor if it rounds to the paper's. Times, rates and percentages may be out by one in the paper's last digit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise, product
from typing import Literal, get_args

from ground.mission import lay_out
from ground.scenario import with_values
from hil.studies.paper import cases, la_palma
from hil.studies.paper.cases import ALGORITHMS, ETAS, HOPS, PAPER, SOURCE, Case, Outcome, Outcomes
from protocol.base.errors import SmecError

_VISIBLE_SHARE = 0.01  # Of a task; a smaller one would not show in the paper's bar charts.


Agreement = Literal["agrees", "conditional", "differs"]

_OUR_WIDTHS = "Our frame widths, which are reconstructed from a coastline. The paper does not list its own."
_ONE_RATIO = "One ratio for the whole task, although the paper's ratios vary by frame as those of Algorithm 1 do."


@dataclass(frozen=True)
class Claim:
    """`ours` has one ratio for the whole task, and `beyond` one for each satellite.

    `algorithms` has the result of each form of Algorithm 1. `conditions` are what `ours` rests on and the paper does
    not say, so that an agreement may be of our own making.
    """

    key: str
    text: str
    paper: float
    ours: float
    beyond: float | None = None
    # A count must be exact, and a factor must round to the paper's. Rates and percentages, which the paper seems
    # to truncate, may be out by one in the last digit that it prints.
    tolerance: float = 0
    relation: Literal["", "over "] = ""
    note: str = ""
    conditions: tuple[str, ...] = ()
    algorithms: Mapping[str, float] = field(default_factory=dict)

    def matches(self, value: float) -> bool:
        return value > self.paper if self.relation else abs(value - self.paper) <= self.tolerance

    @property
    def reproduced(self) -> bool:
        return self.matches(self.ours)

    @property
    def verdict(self) -> Agreement:
        if not self.reproduced:
            return "differs"
        return "conditional" if self.conditions else "agrees"


def tally(claims: Sequence[Claim]) -> dict[Agreement, int]:
    return {verdict: sum(claim.verdict == verdict for claim in claims) for verdict in get_args(Agreement)}


def judge(outcomes: Outcomes) -> list[Claim]:
    return [*_setting(), *_capacity(), *_one_frame(outcomes), *_empty_frames(outcomes), *_island(outcomes)]


def _feasible(outcomes: Outcomes, case: Case) -> Outcome:
    if (outcome := outcomes[case]) is None:
        raise SmecError(f"the planner found no plan for a task that the paper solves: {case}")
    return outcome


def _saving_pct(outcomes: Outcomes, before: Case, after: Case) -> float:
    return 100 * (1 - _feasible(outcomes, after).energy_j.total / _feasible(outcomes, before).energy_j.total)


def _setting() -> Iterator[Claim]:
    scenario = with_values(cases.island(1.0).scenario, {"downlink.rate_gbps": None})
    mission = lay_out(scenario)
    lossless_gbps = lay_out(with_values(scenario, {"downlink.pointing_loss_db": 0})).downlink_bps[0] / 1e9
    yield Claim("slot_ms", "Slot (ms)", 78, mission.slot_s * 1e3, tolerance=1)
    yield Claim(
        "edge_rate_gbps",
        "Downlink at the edge of coverage (Gb/s)",
        2.16,
        mission.downlink_bps[0] / 1e9,
        tolerance=0.01,
        conditions=(
            f"A pointing loss of {scenario.downlink.pointing_loss_db:g} dB, which the paper does not list and we "
            f"inferred. The paper's parameters alone give {lossless_gbps:.2f}.",
        ),
    )


def _capacity() -> Iterator[Claim]:
    def widest(strategy: str, hops: int = 0) -> int:
        return cases.widest_frames(hops)[strategy]

    yield Claim("widest_direct", "Widest frame, direct download", 3, widest("direct"))
    yield Claim("widest_local", "Widest frame, local processing", 18, widest("local"))
    for hops, paper in zip(HOPS, (37, 36), strict=True):
        text = f"Widest frame, distributed, {hops} hops"
        yield Claim(f"widest_{hops}_hops", text, paper, widest(PAPER, hops), widest("optimal", hops))
    derived = "A quotient of the widths above, and so no further evidence."
    for strategy, paper, note in (("direct", 12, f"{derived} The paper's conclusions say 6."), ("local", 2, derived)):
        gains = (widest(PAPER) / widest(strategy), widest("optimal") / widest(strategy))
        yield Claim(f"gain_over_{strategy}", f"Times the images of {strategy}", paper, *gains, tolerance=0.5, note=note)


def last_fall(by_width: Mapping[int, Outcome | None]) -> int:
    """The last width at which the ratio falls."""
    ratios = [(width, outcome.ratios[0] or 1.0) for width, outcome in by_width.items() if outcome]
    return max((width for (_, before), (width, ratio) in pairwise(ratios) if ratio < before), default=1)


def _one_frame(outcomes: Outcomes) -> Iterator[Claim]:
    def turn(hops: int, eta: float, strategy: str = PAPER) -> int:
        widths = cases.TURN_WIDTHS if strategy in ALGORITHMS else cases.WIDTHS
        return last_fall({width: outcomes[cases.one_frame(width, hops, eta, strategy)] for width in widths})

    others = " and ".join(str(turn(hops, 0.1)) for hops in HOPS)
    condition = f"An eta of 1. The paper does not say which it plots; at 0.1 the widths are {others}."
    for hops, paper in zip(HOPS, (9, 14), strict=True):
        yield Claim(
            f"ratio_turn_{hops}_hops",
            f"Width at which the best ratio turns up, {hops} hops",
            paper,
            turn(hops, 1.0),
            conditions=(condition,),
            algorithms={name: turn(hops, 1.0, name) for name in ALGORITHMS},
        )

    def most_times_less(strategy: str) -> float:
        settings = [s for s in product(cases.WIDTHS, HOPS, ETAS) if outcomes[cases.one_frame(*s, "direct")]]
        return max(
            100 / (100 - _saving_pct(outcomes, cases.one_frame(*s, "direct"), cases.one_frame(*s, strategy)))
            for s in settings
        )

    text = "Times less energy than direct, at most"
    yield Claim("energy_under_direct", text, 10, most_times_less(PAPER), most_times_less("optimal"), tolerance=0.5)
    plotted = [_feasible(outcomes, cases.one_frame(*s)) for s in product(cases.SHARE_WIDTHS, HOPS, ETAS)]
    raw_pct = max(100 * outcome.direct_bits / outcome.bits for outcome in plotted)
    yield Claim("sent_raw_pct", "Data sent uncompressed in Figure 5 (%)", 0, raw_pct, tolerance=0.01)


def _empty_frames(outcomes: Outcomes) -> Iterator[Claim]:
    def saving_pct(width: int, hops: int, strategy: str = PAPER) -> float:
        return _saving_pct(outcomes, *(cases.with_empty_frames(width, frames, hops, strategy) for frames in (1, 5)))

    condition = (
        "A first frame of 30 images. The paper names no width for these savings: its text plots 10, 20 and 30, and "
        f"its caption 5 to 20. With 20 they are {' and '.join(f'{saving_pct(20, hops):.0f}' for hops in HOPS)} %."
    )
    for hops, paper in zip(HOPS, (90, 56), strict=True):
        yield Claim(
            f"empty_saving_{hops}_hops_pct",
            f"Saving from 4 empty frames after 30 images, {hops} hops (%)",
            paper,
            saving_pct(30, hops),
            saving_pct(30, hops, "optimal"),
            tolerance=1,
            conditions=(condition,),
        )


def _island(outcomes: Outcomes) -> Iterator[Claim]:
    widths = la_palma.FRAME_WIDTHS
    yield Claim("la_palma_frames", "La Palma: frames", 82, len(widths), conditions=(_OUR_WIDTHS,))
    yield Claim("la_palma_widest", "La Palma: widest frame", 29, max(widths), conditions=(_OUR_WIDTHS,))

    def planned(key: str, text: str, paper: float, find: Callable[[str], float], *conditions: str) -> Claim:
        """A claim whose value `find` gives for each strategy."""
        algorithms = {name: find(name) for name in ALGORITHMS}
        conditions = (_OUR_WIDTHS, _ONE_RATIO, *conditions)
        return Claim(key, text, paper, find(PAPER), find("optimal"), conditions=conditions, algorithms=algorithms)

    def saving_pct(eta: float, strategy: str) -> float:
        """An algorithm is set against its own plans for single frames, as in the paper."""
        by_frame = cases.island(eta, strategy if strategy in ALGORITHMS else PAPER, per_frame=True)
        return _saving_pct(outcomes, by_frame, cases.island(eta, strategy))

    def shares(eta: float, strategy: str) -> dict[int, float]:
        outcome = _feasible(outcomes, cases.island(eta, strategy))
        return {satellite: bits / outcome.bits for satellite, bits in outcome.bits_by_satellite.items()}

    for eta, paper in zip(ETAS, (9, 11), strict=True):
        text = f"La Palma: saving over frame-by-frame plans, eta {eta:g} (%)"
        yield replace(planned(f"la_palma_saving_eta_{eta:g}_pct", text, paper, partial(saving_pct, eta)), tolerance=1)
    source = planned(
        "la_palma_source_pct",
        "La Palma: the source's share, eta 1 (%)",
        78,
        lambda strategy: 100 * shares(1.0, strategy)[SOURCE],
        'Reading "more than 78 %" as any higher share, though the paper probably found under 79 %.',
    )
    yield replace(source, relation="over ")
    yield planned(
        "la_palma_satellites",
        "La Palma: satellites with over 1 % of the data, eta 0.1",
        4,
        lambda strategy: sum(share > _VISIBLE_SHARE for share in shares(0.1, strategy).values()),
        "Counting only shares over 1 %. The paper gives no threshold.",
    )

    def able(per_frame: bool) -> list[str]:
        return [strategy for strategy in ("direct", "local") if outcomes[cases.island(1.0, strategy, per_frame)]]

    reworded = (
        'Adding "frame by frame". The paper says only that neither direct download nor local processing is feasible. '
        f"Planned for the whole task, whose limits are averages, {' and '.join(able(False))} is feasible."
    )
    conditions = (_OUR_WIDTHS, reworded) if able(False) else (_OUR_WIDTHS,)
    text = "La Palma: baselines feasible frame by frame"
    yield Claim("la_palma_baselines", text, 0, len(able(True)), conditions=conditions)
