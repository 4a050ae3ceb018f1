"""A comparison in sentences and one table, for the terminal and the report. All is in the mission's units."""

from collections import defaultdict
from collections.abc import Iterator

from hil.output.format_numbers import counted, figure, plus_minus
from hil.output.plan_names import capitalised
from hil.studies.compare import fairness
from hil.studies.compare.results import Comparison, Entry, difference
from hil.studies.metrics import METRICS, Interval

ENERGY, WITH_IDLE, WORST = "energy_j", "mission_energy_with_idle_j", "mission_worst_latency_s"
COMPARED = (ENERGY, WITH_IDLE, "mission_median_latency_s", WORST, "psnr_db")
HEADLINE = (*COMPARED[:-1], "late_frames", "missed_deadlines", "lowest_charge_pct", "highest_temperature_c", "psnr_db")
FINEST_PCT = 0.1  # No run tells two plans apart by less, however well it repeats.
NEGLIGIBLE = 1e-4  # An interval that is a smaller share of its mean is not shown.
SINGLE_RUNS = "Each figure is from one run, so it has no confidence interval."
MARGIN = (
    "Less energy does not show that the paper's models are better: the profile's plan pays for a margin against slow "
    "jobs, and the plans from the paper's models keep none."
)
RELAY_CLOCKS = (
    "a board that compresses nothing stays at its top clock, where it idles at more power, so energy with idle favours "
    "a plan that gives every board some work"
)


def flown(comparison: Comparison) -> list[Entry]:
    return [entry for entry in comparison.strategies if entry.results]


def shown(comparison: Comparison, names: tuple[str, ...] = HEADLINE) -> dict[str, str]:
    """Those of the metrics that some strategy has, each with its label."""
    labels = {name: {e.results[name].label for e in comparison.strategies if name in e.results} for name in names}
    return {name: " or ".join(sorted(found)) for name, found in labels.items() if found}


def heading(name: str) -> str:
    return f"{METRICS[name].title} {METRICS[name].unit}".strip()


def with_error(value: Interval | None) -> str:
    if value is None:
        return "-"
    if value.high is None or value.high - value.mean <= NEGLIGIBLE * abs(value.mean):
        return figure(value.mean)
    return plus_minus(value.mean, value.high - value.mean)


def _decibels(value: Interval, sign: str = "") -> str:
    error_db = 0.0 if value.high is None else value.high - value.mean
    return f"{round(value.mean, 1) + 0.0:{sign}.1f}" + (f" ± {error_db:.1f}" if error_db >= 0.05 else "")


def cell(entry: Entry, metric: str) -> str:
    result = entry.results.get(metric)
    if result and METRICS[metric].unit == "dB":
        return _decibels(result)
    return f"({with_error(result)})" if result and result.distorted else with_error(result)


def sentences(comparison: Comparison) -> Iterator[str]:
    """The first says whether the comparison is whole and like for like, and what it found."""
    entries = flown(comparison)
    unequal = fairness.differences(comparison, entries)
    terms = "" if unequal or len(entries) < 2 else f", {fairness.equal_terms(comparison, entries)}"
    first = [
        _incomplete(comparison),
        "Simulated." if comparison.simulated else "",
        f"Not like for like: {'; '.join(unequal)}." if unequal else "",
        _cost_of_the_models(entries, terms) or _least_energy(entries, terms),
    ]
    yield " ".join(filter(None, first))
    yield _conditions(comparison, entries)
    baseline = next((entry for entry in entries if entry.name == comparison.baseline), None)
    for entry in entries:
        if baseline and entry is not baseline:
            changes = {name: _change(entry, baseline, name) for name in COMPARED}
            if listed := [f"{_title(name)} {text}" for name, text in changes.items() if text]:
                yield f"{_subject(entry)} against {baseline.title}: {'; '.join(listed)}."
    if limits := [f"{entry.title} to {entry.max_ratio:.3g}" for entry in entries if entry.max_ratio]:
        yield f"For quality's sake, ratios were limited: {', '.join(limits)}."
    for entry in comparison.strategies:
        if entry.counted_boards and entry.counted_boards < comparison.boards:
            yield (
                f"{_subject(entry)} counted on only {entry.counted_boards:.2g} of the boards, since its law "
                "understates the work and it would else have fallen behind."
            )
        if entry.infeasible:
            yield f"{_subject(entry)} was not flown: {entry.infeasible}."


def _subject(entry: Entry) -> str:
    """To begin a sentence. A name from the command line keeps its case."""
    return entry.name if entry.title == entry.name else capitalised(entry.title)


def _title(metric: str) -> str:
    title = METRICS[metric].title
    return title if title.isupper() else title.lower()


def _incomplete(comparison: Comparison) -> str:
    if comparison.complete:
        return ""
    whole = sum(flight.complete for entry in comparison.strategies for flight in entry.flights)
    planned = comparison.repeats * sum(entry.infeasible is None for entry in comparison.strategies)
    return f"INCOMPLETE: {whole} of {planned} runs delivered every image, and only those are counted."


def _conditions(comparison: Comparison, entries: list[Entry]) -> str:
    whole, scale = sum(flight.complete for entry in entries for flight in entry.flights), comparison.time_scale
    task_s = figure(comparison.task_s / scale)
    deadline = f"all work fits the {task_s} s of the task, and no plan is much later than {comparison.baseline_title}"
    if comparison.max_latency_s:
        deadline = f"every frame on the ground within {figure(comparison.max_latency_s / scale)} s"
    if comparison.is_mission:
        deadline = "each task's own" if shown(comparison, ("missed_deadlines",)) else "none was set"
    bench = "" if comparison.simulated else f", flown at a time scale of {scale:g}"
    text = (
        f"{counted(whole, 'run')} of {counted(len(entries), 'plan')}, with cpu.boards = {comparison.boards:g} for all. "
        f"The deadline: {deadline}. Times and energies are the mission's{bench}."
    )
    if comparison.is_mission and shown(comparison, (WITH_IDLE,)):
        text += " Idle power counts until a plan's last arrival, so energy with idle favours the plan that ends first."
    papers = next((e.results.get("cycles_over_model") for e in entries if e.origin == "paper"), None)
    if papers and (comparison.has_profile or not comparison.simulated):
        text += f" Compression took {figure(papers.mean)} times the cycles of the paper's model ({papers.label})."
    return text


def _outcome(entry: Entry) -> str:
    energy = entry.results[ENERGY]
    text = f"{with_error(energy)} J ({energy.label})"
    if fairness.mean(entry, WORST):
        text += f" with a worst latency of {with_error(entry.results[WORST])} s"
    return text


def _cost_of_the_models(entries: list[Entry], terms: str) -> str:
    """The paper's plan, as printed and as fitted, against the profile's plan by the same strategy.

    The difference is between plans. It holds the profile plan's margin too, so it is not called the models' cost.
    """
    usable = {(e.origin, e.strategy): e for e in entries if fairness.mean(e, ENERGY) is not None}
    for (origin, strategy), best in usable.items():
        paper, fitted = usable.get(("paper", strategy)), usable.get(("fitted", strategy))
        if origin == "profile" and paper and (cost := _cost(paper, best, ENERGY)):
            text = (
                f"On these boards, the plan from the paper's models took {cost} the profile's{terms}: "
                f"{_outcome(paper)}, against {_outcome(best)}."
            )
            if with_idle := _cost(paper, best, WITH_IDLE):
                text += f" With idle power counted, it took {with_idle} the profile's."
            if fitted and (cost := _cost(fitted, best, ENERGY)):
                text += f" With the models' parameters fitted to the profile, it took {cost} the profile's."
            compared = ((paper, ENERGY), (paper, WITH_IDLE), (fitted, ENERGY))
            return f"{text} {MARGIN}" if any(e and _took_less(e, best, metric) for e, metric in compared) else text
    return ""


def _took_less(entry: Entry, other: Entry, metric: str) -> bool:
    if (gap := difference(entry, other, metric)) is None or gap.mean >= 0:
        return False
    return gap.high is None or _is_clear(gap, other.results[metric].mean)


def _cost(entry: Entry, best: Entry, metric: str) -> str:
    """The words before the name of the other plan."""
    if (gap := difference(entry, best, metric)) is None:
        return ""
    way, base = "more" if gap.mean >= 0 else "less", best.results[metric].mean
    if gap.high is None:
        return f"{figure(abs(gap.mean))} J {way} (in one round, so with no uncertainty) than"
    if 100 * max(abs(gap.low or 0.0), abs(gap.high)) < FINEST_PCT * abs(base):
        return f"an energy within {FINEST_PCT:g} % of"
    if not _is_clear(gap, base):
        return f"an energy that the runs cannot tell ({_with_sign(gap)} J) from"
    return f"{_percent(gap, base, '')} {way} energy than"


def _least_energy(entries: list[Entry], terms: str) -> str:
    ranked = sorted((e for e in entries if fairness.mean(e, ENERGY) is not None), key=lambda e: e.results[ENERGY].mean)
    if not ranked:
        return "The host was late in every run, so there is no result." if entries else ""
    least, *others = ranked
    if not others:
        return f"{_subject(least)} took {_outcome(least)}."
    base = least.results[ENERGY].mean
    near = [e.title for e in others if not (gap := difference(e, least, ENERGY)) or not _is_clear(gap, base)]
    doubt = f"; the runs do not set it clearly apart from {', '.join(near)}" if near else ""
    return f"{_subject(least)} took the least energy{terms}: {_outcome(least)}{doubt}."


def _is_clear(gap: Interval, base: float) -> bool:
    if gap.low is None or gap.high is None:
        return False
    return not gap.low <= 0 <= gap.high and 100 * abs(gap.mean) >= FINEST_PCT * abs(base)


def _signed(value: float) -> str:
    return f"{'+' if value > 0 else ''}{figure(value)}"


def _with_sign(gap: Interval) -> str:
    return f"{'+' if gap.mean > 0 else ''}{with_error(gap)}"


def _percent(gap: Interval, base: float, sign: str) -> str:
    """Without a `sign`, only the size."""
    mean_pct, error_pct = 100 * gap.mean / base, 100 * ((gap.high or 0.0) - gap.mean) / base
    mean_pct = mean_pct if sign else abs(mean_pct)
    return f"{mean_pct:{sign}.1f} %" if error_pct < FINEST_PCT / 2 else f"{plus_minus(mean_pct, error_pct, sign)} %"


def _change(entry: Entry, baseline: Entry, metric: str) -> str:
    """A percentage only for a difference that the runs have shown."""
    if (gap := difference(entry, baseline, metric)) is None:
        return ""
    base, unit = baseline.results[metric].mean, METRICS[metric].unit
    if unit == "dB":
        return f"{_decibels(gap, '+')} dB"
    if gap.high is None:
        return f"{_signed(gap.mean)} {unit} (one round)"
    if not _is_clear(gap, base):
        return f"{_with_sign(gap)} {unit} (no clear difference)"
    return _percent(gap, base, "+") if base > 0 else f"{_with_sign(gap)} {unit}"


def table(comparison: Comparison) -> list[str]:
    labels = shown(comparison)
    if not labels:
        return []
    rows = [
        ["Plan", *map(heading, labels)],
        ["", *labels.values()],
        *([entry.title, *(cell(entry, name) for name in labels)] for entry in flown(comparison)),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    notes = [f"note: {RELAY_CLOCKS}"] if WITH_IDLE in labels and not comparison.is_mission else []
    return [*lines, legend(comparison), *notes]


def legend(comparison: Comparison) -> str:
    text = f"Means over the runs, with {100 * comparison.confidence:g} % confidence intervals."
    if not comparison.has_intervals:
        text = SINGLE_RUNS
    if "mixed" in shown(comparison).values():
        boards = shown(comparison, ("board_energy_j",)).get("board_energy_j", "metered")
        boards = "measured and simulated" if boards == "mixed" else boards
        text += f" Mixed energy is {boards} boards plus what is modelled."
    if any(flight.distorted for entry in comparison.strategies for flight in entry.flights):
        text += " A figure that a late host distorted is left out, or in brackets if that was so in every run."
    return text


def warnings(comparison: Comparison) -> list[str]:
    """Each run's, with the runs that have the same one named together."""
    folders: defaultdict[str, list[str]] = defaultdict(list)
    for flight in (flight for entry in comparison.strategies for flight in entry.flights):
        for text in flight.warnings if flight.complete else (*flight.warnings, "some images did not arrive"):
            folders[text].append(flight.folder)
    return [f"in {', '.join(names)}: {text}" for text, names in folders.items()]
