"""Debian's Prometheus scrapes `serve`, and answers the queries of the dashboard and the alerts."""

import json
import re
import subprocess
from contextlib import contextmanager
from itertools import product

import requests

from tests.support.outside import ROOT, accepts, eventually, free_port, program
from tests.support.router import Router
from tests.support.serving import serving

DASHBOARD = json.loads((ROOT / "deploy/grafana.json").read_text())
PANELS = [each for each in DASHBOARD["panels"] if each["type"] != "row"]


@contextmanager
def prometheus(folder, target):
    """With the manual's configuration. Yields a function that asks its API."""
    (example,) = re.findall(r"(?s)```yaml\n(.*?)```", (ROOT / "docs/monitoring.md").read_text())
    (folder / "alerts.yml").symlink_to(ROOT / "deploy/alerts.yml")
    config = example.replace("127.0.0.1:8323", target) + "global: {scrape_interval: 1s}\n"
    (folder / "prometheus.yml").write_text(config)
    port = free_port()
    command = [
        program("prometheus"),
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/series",
        f"--web.listen-address=127.0.0.1:{port}",
        "--scrape.discovery-reload-interval=100ms",  # or the first scrape waits five seconds
    ]

    def get(path, **parameters):
        return requests.get(f"http://127.0.0.1:{port}/{path}", parameters, timeout=30)

    def ask(path, **parameters):
        answer = get(f"api/v1/{path}", **parameters)
        assert answer.ok, (parameters, answer.text)
        return answer.json()["data"]

    with subprocess.Popen(command) as process:
        try:
            eventually(lambda: accepts(port) and get("-/ready").ok)
            yield ask
        finally:
            process.kill()


def check_panel(panel, query):
    """Each query has data, with the labels that the legend or the columns name."""
    fields = {"Time", "Value"} if len(panel["targets"]) == 1 else {"Time"}
    for target in panel["targets"]:
        series = query(target["expr"])
        assert series, f"{panel['title']}: {target['expr']}"
        for labels in series:
            assert set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) <= set(labels)
            fields |= set(labels)
        if len(panel["targets"]) > 1:
            fields.add(f"Value #{target['refId']}")
    if panel["type"] == "table":
        columns = panel["transformations"][-1]["options"]
        assert fields == {*columns["renameByName"], *columns["excludeByName"]}
        styled = {each["matcher"]["options"] for each in panel["fieldConfig"]["overrides"]}
        assert styled <= set(columns["renameByName"].values())


def check_rule(rule, query):
    """Each selector matches a series, and the series have each label that the rule names."""
    labels = set()
    selectors = re.findall(r"\b(?:up|rpvalidator_\w+)(?:{.*?})?", rule["query"])
    assert selectors
    for selector in selectors:
        series = query(selector)
        assert series, f"{rule['name']}: {selector}"
        labels.update(*series)
    lists = re.findall(r"(?:by|without|on|ignoring) ?\((.*?)\)|(\w+)[=!][~=]?\"", rule["query"])
    named = re.findall(r"\w+", " ".join(map("".join, lists)))
    named += re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])
    assert set(named) <= labels, rule["name"]


def test_every_panel_and_every_rule_finds_its_series(lab, server, tmp_path):
    """The server has each kind of trouble that only has a series while it lasts."""
    isp = lab.ca("isp", "192.0.2.0/24", "198.51.100.0/24")
    isp.roa(64496, "192.0.2.0/24")
    isp.roa(64496, "198.51.100.0/24", file="lost.roa")
    lab.ca("cut-off", "10.0.0.0/8", repository=lab.new_repository("down"))
    server.answers["/down/notification.xml"] = lambda to: to.send_error(503)
    routes, slurm = tmp_path / "routes.txt", tmp_path / "slurm.json"
    routes.write_text("192.0.2.0/24 => AS64511\n198.51.100.0/24 => AS64496\nnot a route\n")
    lab.validate(watch=(routes,))
    isp.revoke("lost.roa")
    lab.validate(watch=(routes,))
    slurm.write_text("broken, so that each sync fails")

    with serving(*lab.arguments(), "--slurm", slurm) as running, Router(running.rtr) as router:
        router.reset()
        running.logs("sync exited")
        instance = running.url.removeprefix("http://")
        with prometheus(tmp_path, instance) as ask:

            def query(text):
                text = text.replace("$instance", instance).replace("$__rate_interval", "1m")
                return [each["metric"] for each in ask("query", query=text)["result"]]

            eventually(lambda: query("count_over_time(rpvalidator_healthy[1m]) > 1"))
            choices = DASHBOARD["templating"]["list"][1]["query"]
            metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", choices).groups()
            assert [each[label] for each in query(metric)] == [instance]
            for panel in PANELS:
                check_panel(panel, query)
            (group,) = ask("rules")["groups"]
            for rule in group["rules"]:
                check_rule(rule, query)


def test_every_panel_follows_both_variables():
    variables = [(each["name"], each["type"]) for each in DASHBOARD["templating"]["list"]]
    assert variables == [("datasource", "datasource"), ("instance", "query")]
    for panel in PANELS:
        assert panel["datasource"] == {"type": "prometheus", "uid": "${datasource}"}
        for target in panel["targets"]:
            metric = r'\b(?:up|rpvalidator_\w+|process_\w+)\b(?!{instance="\$instance")'
            assert not re.search(metric, target["expr"])


def test_the_panels_fill_the_grid_without_overlap():
    panels = DASHBOARD["panels"]
    assert len({each["id"] for each in panels}) == len(panels)
    cells = sorted(
        cell
        for at in (each["gridPos"] for each in panels)
        for cell in product(range(at["y"], at["y"] + at["h"]), range(at["x"], at["x"] + at["w"]))
    )
    assert cells == list(product(range(cells[-1][0] + 1), range(24)))
