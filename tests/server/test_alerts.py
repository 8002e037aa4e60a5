"""The unit tests of deploy/alerts.yml, which `promtool` runs.

A series has a sample each minute, in promtool's notation: `1x9` is ten ones, `0+60x9` rises by 60
nine times, and `stale` ends the series. Trouble begins at minute 60.
"""

import json
import re
import subprocess

from tests.support.outside import ROOT, program

RULES = ROOT / "deploy/alerts.yml"
LAST_MINUTE = 180


def then(before, after):
    return f"{before}x59 {after}x120"


def appears(value):
    return f"_x60 {value}x120"


def repeating(step, minutes):
    """Rises by `step` once in so many minutes."""
    return " ".join(str(minute // minutes * step) for minute in range(LAST_MINUTE + 1))


def age(minutes_between_syncs):
    return " ".join(str(each % minutes_between_syncs * 60) for each in range(LAST_MINUTE + 1))


def problem(code):
    return {f'health_problem{{code="{code}"}}': appears(1)}


def danger(code):
    name = f'watched_route_danger{{code="{code}",prefix="192.0.2.0/24",asn="AS64496"}}'
    return problem(code) | {name: appears(1)}


FAILURES = 'syncs_total{outcome="failed"}'
USABLE, VRPS = 'trust_anchor_usable{ta="ripe"}', 'trust_anchor_vrps{ta="ripe"}'
REPOSITORIES = [f'repository_failed{{uri="{each}",transport="rrdp"}}' for each in "abcd"]
WARNINGS = 'manifest_warnings{letter="A"}'
CONNECTIONS = 'router_connections{address="192.0.2.1"}'
UPDATED = 'router_updated_timestamp_seconds{address="192.0.2.1"}'
ENDS = "1x59 stale"

WELL = {
    "up": "1x180",
    "healthy": "1x180",
    "age_seconds": age(2),
    FAILURES: "3x180",
    'syncs_total{outcome="published"}': "0+1x180",
    USABLE: "1x180",
    VRPS: "1000+1x180",
    **dict.fromkeys(REPOSITORIES, "0x180"),
    WARNINGS: "500x180",
    "rtr_serial": "0+1x180",
    "rtr_connections": "1x180",
    CONNECTIONS: "1x180",
    UPDATED: repeating(3600, 60),
}

QUIET = {
    "all is well": {},
    "a restart": {
        "up": "1x59 0x3 1x116",
        FAILURES: then(3, 0),
        CONNECTIONS: "1x59 stale _x9 1x110",
    },
    "a first sync of 20 minutes": {
        "healthy": "0x19 1x160",
        'health_problem{code="no-result"}': "2x19 stale",
        "rtr_serial": "_x20 0x160",
    },
    "one failure": {FAILURES: then(3, 4), 'health_problem{code="failed"}': "_x60 1x9 stale"},
    "a sync each hour": {"age_seconds": age(61)},
    "a short outage of a trust anchor": {USABLE: "1x59 0x20 1x99"},
    "a fall of a tenth": {VRPS: then(1000, 900)},
    "half of the repositories fail": dict.fromkeys(REPOSITORIES[:2], "1x180"),
    "some more warnings": {WARNINGS: then(500, 590)},
}

SILENCE = dict.fromkeys(WELL, ENDS) | dict.fromkeys(REPOSITORIES, "0x59 stale")
UNFIT = {"healthy": then(1, 0)}
UNUSABLE = {USABLE: then(1, 0)}

# For each alert and each trouble: the minute at which the alert fires, and the series that differ.
FIRING = {
    "RpkiValidatorDown": {
        "down": (65, SILENCE | {"up": then(1, 0)}),
    },
    "RpkiValidatorUnhealthy": {
        **{
            code: (90, problem(code) | UNFIT)
            for code in ("no-result", "expired", "stale", "clock", "unreadable")
        },
        "no-data": (90, problem("no-data") | UNFIT | {"rtr_serial": ENDS, UPDATED: "0x180"}),
    },
    "RpkiValidatorNeedsAction": {
        code: (65, problem(code))
        for code in (
            *("held", "empty", "watch-expired", "limit.run-time", "local.*"),
            *("ta.successor-accepted", "a-new-code"),
        )
    },
    "RpkiWatchedRouteInvalid": {
        "watch.invalid": (60, danger("watch.invalid")),
    },
    "RpkiWatchedRouteInDanger": {
        "watch.*": (65, danger("watch.*")),
    },
    "RpkiDataAgeing": {
        "no more results": (126, {"age_seconds": "0x59 0+60x120"}),
    },
    "RpkiSyncsFailing": {
        "failed": (90, problem("failed") | {FAILURES: "0x59 1+1x120"}),
        "failed, with --no-sync": (90, problem("failed") | {FAILURES: "_"}),
        "failed, with --interval 20m": (90, problem("failed") | {FAILURES: repeating(1, 20)}),
        "publishes between crashes": (35, {FAILURES: repeating(1, 5)}),
    },
    "RpkiTrustAnchorUnusable": {
        code: (90, problem(code) | UNUSABLE) for code in ("anchor", "ta.unusable")
    },
    "RpkiVrpsDropped": {"a large fall": (70, {VRPS: then(1000, 899)})},
    "RpkiRepositoriesUnreachable": {
        "most fail": (90, dict.fromkeys(REPOSITORIES[:3], then(0, 1))),
        "unreachable": (90, problem("unreachable") | dict.fromkeys(REPOSITORIES, then(0, 1))),
    },
    "RpkiManifestWarningsRising": {
        "a rise": (60, {WARNINGS: "500x59 601+2x120"}),
    },
    "RpkiRouterGone": {
        "gone": (75, {CONNECTIONS: ENDS, UPDATED: ENDS, "rtr_connections": then(1, 0)}),
    },
    "RpkiRouterSilent": {
        "silent": (166, {UPDATED: then(0, 3600)}),
    },
}


def rules():
    """The text of each rule, by the name of its alert."""
    return dict(each.split("\n", 1) for each in RULES.read_text().split("- alert: ")[1:])


def inputs(case, changes):
    """Each case is an instance, so a rule that mixes instances fails too."""
    for series, values in (WELL | changes).items():
        name, _, labels = series.removesuffix("}").partition("{")
        name = name if name == "up" else f"rpvalidator_{name}"
        labels = f'job="rpvalidator",instance="{case}",{labels}'
        yield {"series": f"{name}{{{labels}}}", "values": values}


def expect(query, minute, *alerts):
    return {
        "expr": f"group by (alertname) ({query})",
        "eval_time": f"{minute}m",
        "exp_samples": [{"labels": f'{{alertname="{each}"}}', "value": 1} for each in alerts],
    }


def firing(case, labels=()):
    present = "".join(f',{each}!=""' for each in labels)
    return f'ALERTS{{alertstate="firing",instance="{case}"{present}}}'


def ever(selector):
    return f"last_over_time({selector}[1d])"


def run_promtool(folder, series, checks):
    test = {"interval": "1m", "input_series": series, "promql_expr_test": checks}
    file = folder / "tests.yml"
    file.write_text(json.dumps({"rule_files": [str(RULES)], "tests": [test]}))
    command = [program("promtool"), "test", "rules", file]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_nothing_fires_while_all_is_well(tmp_path):
    series = [each for case, changes in QUIET.items() for each in inputs(case, changes)]
    run_promtool(tmp_path, series, [expect(ever(firing(case)), LAST_MINUTE) for case in QUIET])


def test_each_alert_fires_on_time_and_alone_and_does_not_flap(tmp_path):
    """An alert must also have each label that its summary names."""
    series, checks = [], []
    for alert, text in rules().items():
        named = re.findall(r"\$labels\.(\w+)", text)
        for case, (first, changes) in FIRING[alert].items():
            series += inputs(case, changes)
            checks.append(expect(ever(firing(case)), first - 1))
            checks.append(expect(ever(firing(case)), LAST_MINUTE, alert))
            checks += [
                expect(firing(case, named), at, alert) for at in range(first, LAST_MINUTE, 3)
            ]
    run_promtool(tmp_path, series, checks)


def test_the_manual_has_each_alert_and_each_problem_has_an_alert():
    manual = (ROOT / "docs/monitoring.md").read_text()
    rows = re.findall(r"(?m)^\| `(Rpki\w+)` \| (\w+) \|.*\| (?:(\d+) minutes|At once) \|$", manual)
    assert {name: (severity, minutes) for name, severity, minutes in rows} == {
        name: (re.search(r"severity: (\w+)", text)[1], "".join(re.findall(r"for: (\d+)m", text)))
        for name, text in rules().items()
    }
    cells = "".join(re.findall(r"(?m)^\| ([^|]+) \| (?:critical|warning)\b", manual))
    codes = set(re.findall(r"`(.+?)`", cells)) - set(rules())
    assert "held" in codes
    assert codes <= {trouble for troubles in FIRING.values() for trouble in troubles}
