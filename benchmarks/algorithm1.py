"""Which repair of the paper's Algorithm 1 moves which result: `python -m benchmarks.algorithm1`.

`bcd` and `bcd-printed` differ in the price of a cycle, and in which point they return. This plans with all four
combinations. Every figure is modelled.

The paper says that the best ratio for one frame turns upwards at widths 9 and 14. The printed price moves that turn
further away, since cheaper cycles favour higher ratios. The printed price with the cheapest point comes closest, but by
another route: on wider frames the descent ends on a dearer plan than it started from, so the ratio drops to its
starting value, the least that the downlink allows. If the paper's Figure 4 shows such a drop, a descent that kept its
start is a likely cause; if the curve is smooth, it is not.
"""

import json
from functools import partial
from itertools import product
from unittest import mock

from ground.planning import STRATEGIES
from ground.planning.paper import bcd
from ground.planning.strategies import Strategy
from hil.studies.paper import cases
from hil.studies.paper.claims import last_fall


def energy_j(case: cases.Case) -> float:
    if (outcome := cases.solve(case)) is None:
        raise SystemExit(f"no plan for {case}")
    return outcome.energy_j.total


def measure(form: bcd.Form) -> dict[str, object]:
    found: dict[str, object] = {"fixed_clocks": form.fixed_clocks, "keeps_cheapest": form.keeps_cheapest}
    with mock.patch.dict(STRATEGIES, {form.name: Strategy(form.name, descent=partial(bcd.descend, form=form))}):
        for hops in cases.HOPS:
            by_width = {width: cases.solve(cases.one_frame(width, hops, 1.0, form.name)) for width in cases.TURN_WIDTHS}
            found[f"turn_{hops}_hops"] = last_fall(by_width)
        for eta in cases.ETAS:
            whole_j = energy_j(cases.island(eta, form.name))
            own_j, best_j = (energy_j(cases.island(eta, name, per_frame=True)) for name in (form.name, cases.PAPER))
            found[f"la_palma_eta_{eta:g}"] = {
                "energy_j": round(whole_j, 1),
                "saving_over_own_frames_pct": round(100 * (1 - whole_j / own_j), 1),
                "saving_over_best_frames_pct": round(100 * (1 - whole_j / best_j), 1),
            }
    return found


def main() -> None:
    for fixed_clocks, keeps_cheapest in product((False, True), (True, False)):
        print(json.dumps(measure(bcd.Form("variant", fixed_clocks, keeps_cheapest))), flush=True)


if __name__ == "__main__":
    main()
