"""The pages. Text between a pair of markers is made from the results; the rest is left alone."""

import logging
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from bench.results import Result
from bench.scenario import Goal, Scenario, Spread, figure, heading

log = logging.getLogger(__name__)

_NEVER = Result(not_run="no result is stored")


def table(head: list[str], rows: Iterable[list[str]], labels: int) -> str:
    rule = ["---"] * labels + ["---:"] * (len(head) - labels)
    lines = ([cell.replace("|", r"\|") for cell in row] for row in (head, rule, *rows))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(values: list[float] | None) -> str:
    if not values:
        return ""
    spread = Spread.of(values)
    if len(values) == 1 or not spread.median:
        return figure(spread.median)
    return f"{figure(spread.median)} ±{(spread.high - spread.low) / 2 / spread.median:.0%}"


def figures_table(scenario: Scenario, result: Result) -> str:
    rows = (
        ["" if index else case, name, *(_cell(metrics.get(key)) for key in scenario.columns)]
        for case, contenders in result.samples.items()
        for index, (name, metrics) in enumerate(contenders.items())
    )
    return table(["Work", "Contender", *map(heading, scenario.columns)], rows, 2)


def goals_table(scenarios: Mapping[str, Scenario], results: Mapping[str, Result]) -> str:
    rows = []
    for name, scenario in scenarios.items():
        result = results.get(name, _NEVER)
        for goal in scenario.goals:
            if score := goal.score(result.samples):
                verdict = "met" if goal.met(score) else "**lost**"
                span = f"{goal.say(score.low)} to {goal.say(score.high)}"
                outcome = [goal.say(score.median), span, verdict]
            else:
                outcome = ["", "", f"not run: {result.not_run or _NEVER.not_run}"]
            rows.append([goal.work, goal.against, goal.demand, *outcome])
    return table(["Work", "Against", "Goal", "Measured", "Range", "Verdict"], rows, 6)


def _scores(
    scenarios: Mapping[str, Scenario], results: Mapping[str, Result]
) -> list[tuple[Goal, Spread]]:
    return [
        (goal, score)
        for name, scenario in scenarios.items()
        for goal in scenario.goals
        if (score := goal.score(results.get(name, _NEVER).samples))
    ]


def _headline(scores: list[tuple[Goal, Spread]], goals: int) -> str:
    met = sum(goal.met(score) for goal, score in scores)
    rows = ([goal.work, goal.against, goal.say(s.median)] for goal, s in scores if goal.headline)
    return (
        f"{table(['Work', 'Against', 'Bassline'], rows, 2)}\n\n"
        f"Bassline meets {met} of its {goals} speed goals. "
        "[Performance](docs/performance.md) has them all, with the method and the machine."
    )


def _machines(results: Mapping[str, Result]) -> str:
    groups: dict[str, list[str]] = {}
    for name, result in results.items():
        if result.samples:
            facts = "; ".join(f"{key}: {value}" for key, value in result.machine.items())
            groups.setdefault(facts, []).append(f"`{name}`")
    if len(groups) == 1:
        return f"{next(iter(groups))}."
    return "\n".join(f"- {', '.join(names)}: {facts}." for facts, names in groups.items())


def _section(name: str, scenario: Scenario, result: Result) -> str:
    parts = [f"### {scenario.title}", " ".join([scenario.about, *result.notes])]
    if result.samples:
        effort = f"--repeats {result.effort['repeats']} --seconds {result.effort['seconds']:g}"
        parts += [
            f"![{scenario.title}](charts/{name}.svg)",
            figures_table(scenario, result),
            f"`python -m bench {name} {effort}`, on {result.date}.",
        ]
    else:
        parts.append(f"Not run: {result.not_run}.")
    return "\n\n".join(parts)


def fill(page: Path, **parts: str) -> None:
    text = before = page.read_text()
    for name, part in parts.items():
        start, end = f"<!-- bench:{name} -->", f"<!-- /bench:{name} -->"
        if found := re.search(f"{start}.*?{end}", text, re.DOTALL):
            text = f"{text[: found.start()]}{start}\n{part.strip()}\n{end}{text[found.end() :]}"
        else:
            log.warning("%s lacks the markers %s and %s", page, start, end)
    if text != before:
        page.write_text(text)


def write_pages(
    root: Path, scenarios: Mapping[str, Scenario], results: Mapping[str, Result]
) -> None:
    from bench import charts

    (folder := root / "docs/charts").mkdir(exist_ok=True)
    for name, scenario in scenarios.items():
        if samples := results.get(name, _NEVER).samples:
            charts.draw_scenario(folder / f"{name}.svg", scenario, samples)
            if scenario.page:
                parts = {name: figures_table(scenario, results[name])}
                if scenario.derived:
                    parts[f"{name}-derived"] = scenario.derived(samples)
                fill(root / scenario.page, **parts)
    scores = _scores(scenarios, results)
    picture = ""
    if ratios := [pair for pair in scores if pair[0].kind in ("times", "fewer", "quicker")]:
        charts.draw_goals(folder / "goals.svg", ratios)
        picture = "![Bassline against its peers]({}charts/goals.svg)\n\n"
    sections = (_section(name, scenarios[name], results.get(name, _NEVER)) for name in scenarios)
    fill(
        root / "docs/performance.md",
        goals=picture.format("") + goals_table(scenarios, results),
        machine=_machines(results),
        scenarios="\n\n".join(sections),
    )
    goals = sum(len(scenario.goals) for scenario in scenarios.values())
    fill(root / "README.md", headline=picture.format("docs/") + _headline(scores, goals))
