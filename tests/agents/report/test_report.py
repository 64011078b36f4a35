"""The reports, in headless Chromium."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from ffmpcc_agents import bench, fly, make
from ffmpcc_env import parallel_env, score_log

MARKUP = "</script><img src=x onerror=alert(1)><b>bold</b>"
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
]


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("FFMPCC_BROWSER") or next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    assert path, "Install Chromium, or set FFMPCC_BROWSER."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def visit(browser):
    """Return a function that opens a file. Any console error, dialog or other request fails the test."""
    page, trouble = browser.new_page(offline=True), []
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.is_navigation_request() or trouble.append(request.url))
    yield lambda path: (page.goto(Path(path).resolve().as_uri()), page)[1]
    page.close()
    assert trouble == []


# The mean x of the replay's black pixels, which are the drones' frames.
DRONES = """() => {
  const canvas = document.getElementById("replay");
  const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  const xs = [];
  for (let i = 0; i < pixels.length; i += 4)
    if (pixels[i + 3] > 200 && pixels[i] + pixels[i + 1] + pixels[i + 2] < 60) xs.push((i / 4) % canvas.width);
  return xs.reduce((sum, x) => sum + x, 0) / xs.length;
}"""


# For each chart, the distance in pixels from the bottom of its toolbar down to the top of its legend.
TOOLBAR_GAPS = """() => [...document.querySelectorAll("#charts > div")].map((chart) =>
  chart.querySelector(".legend").getBoundingClientRect().top
  - chart.querySelector(".modebar").getBoundingClientRect().bottom)"""


def assert_toolbars_are_clear_of_legends(page):
    """Check in a wide window, and in a narrow one in which the legends wrap."""
    for width in (1280, 400):
        page.set_viewport_size({"width": width, "height": 720})
        page.evaluate("() => Promise.all(boxes.map((box) => Plotly.relayout(box, { autosize: true })))")
        assert min(page.evaluate(TOOLBAR_GAPS)) >= 0


def test_a_sine_flights_report_is_small_and_its_controls_move_the_drones(cli, visit):
    assert cli("run", "sine_triangle", "--out", "flight")[0] == 0
    assert cli("report", "flight")[0] == 0
    assert Path("flight/report.html").stat().st_size < 10e6
    page = visit("flight/report.html")
    titles = " ".join(page.locator(".ytitle").all_text_contents())
    for word in ("speed", "rotor thrusts", "formation error", "lag error", "contour error", "message", "solve time"):
        assert word in titles
    start = page.evaluate(DRONES)
    page.locator("#time").fill("10")
    later = page.evaluate(DRONES)
    assert later > start + 200
    page.mouse.move(400, 300)
    page.mouse.down()
    page.mouse.move(800, 300, steps=3)
    page.mouse.up()
    assert abs(page.evaluate(DRONES) - later) > 50
    page.click("#play")
    page.wait_for_function("() => document.getElementById('time').value > 10.2")


def test_flights_are_laid_over_each_other_and_markup_stays_text(cli, visit, make_scenario):
    scenario = make_scenario(name=MARKUP)
    fly(make("ffmpcc", tuner=lambda *_: {"lag": 100}), scenario).save("tuned.npz")
    fly("geometric", scenario).save("geometric.npz")
    assert cli("report", "tuned.npz", "geometric.npz")[0] == 0
    assert cli("report", "tuned.npz")[0] == 2  # it would overwrite the first
    page = visit("report.html")
    assert page.text_content("h1") == MARKUP
    assert page.locator("img, b").count() == 0
    assert "gain: lag" in page.locator(".ytitle").all_text_contents()
    legend = page.locator("#charts > div").first.locator(".legendtext").all_text_contents()
    assert legend == [f"1: FfMpcc, {MARKUP}, seed 0", f"2: geometric, {MARKUP}, seed 0"]
    assert_toolbars_are_clear_of_legends(page)


def test_a_logs_report_has_only_what_the_log_gives_and_lies_over_a_flight(cli, visit, make_scenario):
    flight = fly("geometric", make_scenario())
    kept = abs(flight.time - 1) > 0.15
    logs = [np.column_stack([flight.time, flight.state[:, drone, :3]])[kept] for drone in range(3)]
    flight.save("flown.npz")
    score_log(flight.scenario, logs).save("logged.npz")
    assert cli("report", "logged.npz", "--out", "alone.html")[0] == cli("report", "logged.npz", "flown.npz")[0] == 0
    page = visit("alone.html")
    titles = " ".join(page.locator(".ytitle").all_text_contents())
    assert "formation error" in titles and "thrust" not in titles and "message" not in titles
    assert page.evaluate("data.charts[0].traces[0].y.slice(40, 61).map((y) => y === null)").count(True) == 15
    assert np.isfinite(page.evaluate(DRONES))
    page.locator("#time").fill("1")
    assert np.isnan(page.evaluate(DRONES))  # in the gap they are rings
    assert "rotor thrusts (N)" in visit("report.html").locator(".ytitle").all_text_contents()


def test_a_benchmarks_report_ranks_the_policies_by_cost(cli, visit, make_scenario):
    results = bench(
        {MARKUP: "mpcc", "fit": "ffmpcc"}, make_scenario(conditions="field"), seeds=2, workers=1, out="bench"
    )
    assert cli("report", "bench")[0] == 0
    page = visit("bench/report.html")
    ranked = [row["policy"] for row in sorted(results.summary(), key=lambda row: row["cost"])]
    assert page.locator("table").first.locator("td:first-child").all_text_contents() == ranked
    assert page.locator(".scatterlayer .point").count() == 4
    assert_toolbars_are_clear_of_legends(page)


def straight_on(scenario, seed):
    env = parallel_env(scenario, control="velocity", record=True)
    env.reset(seed=seed)
    while env.agents:
        env.step(dict.fromkeys(env.agents, (10, 0, 0, 0)))
    return env.recording()


def test_a_report_shows_each_flights_obstacles_and_its_hit(cli, visit, make_scenario, monkeypatch):
    obstacles = [
        {"type": "window", "position": [7, 0, 10], "size": [1, 3]},
        {"type": "sphere", "position": [12, 6, 10], "radius": 1},
        {"type": "forest", "density": 0.03},
    ]
    flights = [straight_on(make_scenario(name=MARKUP, obstacles=obstacles), seed) for seed in (0, 1)]
    for seed, flight in enumerate(flights):
        flight.save(f"{seed}.npz")
    monkeypatch.setattr("ffmpcc_agents.report.flights.MAX_SAMPLES", 40)  # thinning must not lose the hit
    assert cli("report", "0.npz", "1.npz")[0] == 0
    page = visit("report.html")
    for title, name, digits in (("least clearance", "min_clearance", 2), ("shape error", "shape_error", 5)):
        cells = page.locator("tr", has_text=title).locator("td").all_text_contents()
        assert cells[1:] == [f"{flight.metrics[name]:.{digits}f}" for flight in flights]
    traces = page.evaluate("data.charts.find((chart) => chart.y.includes('clearance')).traces")
    assert min(min(trace["y"]) for trace in traces[:3]) == round(flights[0].metrics["min_clearance"], 3) < 0
    assert [trace["x"] for trace in traces if trace["name"] == "hit"] == [[flight.time[-1]] for flight in flights]
    assert page.evaluate("data.obstacles.sets.map((set) => set.bodies.length)") == [len(f.obstacles) for f in flights]
    picture = "() => document.getElementById('replay').toDataURL()"
    pictures = [page.evaluate(picture)]
    page.select_option("#whose", "1")
    pictures.append(page.evaluate(picture))
    for change in ("hits = []", *(f"sets[1].bodies = bodies.filter((body) => body[1] > {kind})" for kind in (1, 2, 3))):
        page.evaluate(f"() => {{ const bodies = data.obstacles.sets[1].bodies; data.obstacles.{change}; draw(); }}")
        pictures.append(page.evaluate(picture))
    assert len(set(pictures)) == 6  # the hits and every kind of body were drawn
    assert page.locator("img, b").count() == 0
