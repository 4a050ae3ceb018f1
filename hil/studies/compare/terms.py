"""Makes the plans of a comparison on equal terms: the same boards and, by a profile, quality and deadline.

All plans get the scenario's `cpu.boards`, or else the fewest with which the most demanding plan keeps up. A fitted plan
that would fall behind counts on fewer of them. A plan whose predicted PSNR falls short of the baseline's gets the
highest limit on its ratios at which it comes within 0.1 dB. Without a deadline, the profile's plans are held to the
baseline's predicted worst latency, plus 5 %. A user's function or plan file is never changed.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ground.costs.fitted import fitted_to
from ground.costs.profile import Profile
from ground.mission import satellites_of
from ground.planning import make_plan
from ground.planning.measured.planner import plan_from_profile, predicted_by
from ground.prediction import predict
from ground.prediction.timing import worst_latency_s
from ground.scenario import Scenario, with_values
from hil.bench.runner import Options
from hil.results.mission import SHARE_SLACK
from hil.studies.compare.contenders import Contender
from hil.studies.compare.quality import planned_psnr_db, ratio_limit, with_quality
from protocol.base.errors import InfeasibleError, InputError
from protocol.plan import Plan

LATER = 1.05  # A plan that is no later than the baseline by this factor has kept the same deadline.
DERATING_ROUNDS = 3


class Standard(NamedTuple):
    """What the baseline delivers by the profile. `latency_s` is None where the scenario bounds it for all,
    and for a mission of hours, whose tasks have deadlines instead.
    """

    psnr_db: float
    latency_s: float | None


@dataclass(frozen=True)
class Terms:
    """What all the plans are made under. With `matches_baseline`, a profile holds the others to its standard."""

    scenario: Scenario
    profile: Profile | None
    options: Options
    per_frame: bool = False
    matches_baseline: bool = True

    def plan_all(self, field: Sequence[Contender]) -> list[Contender]:
        """Plans every contender. The first that has a plan is the baseline."""
        if self.profile is None:
            return [self._by_paper_alone(contender) for contender in field]
        terms = self
        if not self.scenario.cpu.boards:
            terms = self._with({"cpu.boards": self._boards_for(field, self.profile)})
        planned: list[Contender] = []
        standard = None
        for contender in field:
            made = terms._by_profile(contender, self.profile, standard)
            if self.matches_baseline and made.plan and made.psnr_db and not any(each.plan for each in planned):
                is_bounded = self.scenario.task.max_latency_s or made.plan.timeline
                latency_s = None if is_bounded else LATER * worst_latency_s(made.plan)
                standard = Standard(made.psnr_db, latency_s)
            planned.append(made)
        return planned if self.options.simulate else list(map(_with_own_prediction, planned))

    def _with(self, values: dict[str, float | None]) -> "Terms":
        return replace(self, scenario=with_values(self.scenario, values))

    def _by_paper_alone(self, contender: Contender) -> Contender:
        try:
            plan = contender.file or make_plan(self.scenario, contender.strategy, self.per_frame)
        except InfeasibleError as error:
            return replace(contender, infeasible=str(error))
        return replace(contender, plan=self._on_the_boards(plan))

    def _on_the_boards(self, plan: Plan) -> Plan:
        return plan.model_copy(update={"boards": self.scenario.cpu.boards or plan.boards})

    def _boards_for(self, field: Sequence[Contender], profile: Profile) -> float:
        """The fewest boards with which every plan keeps up. A fitted plan is made for whatever boards there are."""
        plans = [self._by_profile(each, profile, None).plan for each in field if each.origin != "fitted"]
        boards = max((plan.boards or 1.0 for plan in plans if plan), default=1.0)
        works_in_real_time = not self.options.simulate and not all(board.info.is_paced for board in profile.boards)
        return min(boards, self.options.time_scale or math.inf) if works_in_real_time else boards

    def _by_profile(self, contender: Contender, profile: Profile, standard: Standard | None) -> Contender:
        allowed = self.scenario.compression.max_ratio
        limit = allowed if contender.is_own else ratio_limit(self.scenario, profile)
        try:
            if contender.is_own or standard is None:
                plan = self._plan_under(contender, profile, limit)
            else:
                plan, limit = self._up_to(standard, contender, profile, limit)
        except InfeasibleError as error:
            return replace(contender, infeasible=str(error))
        except InputError as error:  # The plan lies outside what was measured. A bench can fly it all the same.
            if contender.origin not in ("paper", "file"):
                raise
            unknown = replace(contender, infeasible=str(error))
            return unknown if self.options.simulate else self._by_paper_alone(contender)
        return replace(
            contender, plan=plan, psnr_db=planned_psnr_db(plan), max_ratio=limit if limit < allowed else None
        )

    def _up_to(self, standard: Standard, contender: Contender, profile: Profile, limit: float) -> tuple[Plan, float]:
        """As near to the standard as the contender can come. Only a profile's own plans know their true latency."""
        plan, limit = with_quality(partial(self._plan_under, contender, profile), limit, standard.psnr_db)
        if contender.origin == "profile" and standard.latency_s and worst_latency_s(plan) > standard.latency_s:
            bounded = self._with({"task.max_latency_s": standard.latency_s})
            with suppress(InfeasibleError):
                plan, limit = with_quality(partial(bounded._plan_under, contender, profile), limit, standard.psnr_db)
                plan = plan.model_copy(update={"max_latency_s": None})  # The baseline promises no bound either.
        return plan, limit

    def _plan_under(self, contender: Contender, profile: Profile, max_ratio: float) -> Plan:
        """The contender's plan under a limit on its ratios, with the profile attached to predict it."""
        limited = {"compression.max_ratio": max_ratio}
        if contender.origin == "profile":
            return plan_from_profile(with_values(self.scenario, limited), profile, contender.strategy, self.per_frame)
        if contender.file:
            plan = self._on_the_boards(contender.file)
            return plan if plan.is_calibrated else predicted_by(plan, profile)
        scenario = self.scenario
        if contender.origin == "fitted":
            scenario = fitted_to(scenario, profile, satellites_of(scenario))
        scenario = with_values(scenario, limited | {"task.min_psnr_db": None})  # The limit on the ratio keeps it.

        def planned(values: dict[str, float]) -> Plan:
            made = make_plan(with_values(scenario, values), contender.strategy, self.per_frame)
            return predicted_by(self._on_the_boards(made), profile)

        plan = planned({})
        # A law that does not fit can promise more work than the boards do. It then counts on fewer of them.
        with suppress(InfeasibleError):
            for _ in range(DERATING_ROUNDS if contender.origin == "fitted" else 0):
                if (overload := predict(plan).load / (plan.boards or 1.0)) <= 1 + SHARE_SLACK:
                    break
                plan = planned({"cpu.modelled_boards": plan.modelled_boards / overload})
        return plan


def _with_own_prediction(contender: Contender) -> Contender:
    """On a bench, a plan from the paper's models is to test what those predict."""
    if contender.plan is None or contender.plan.is_calibrated:
        return contender
    return replace(contender, plan=contender.plan.model_copy(update={"profile": None}))
