import base64
import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import pytest
from PIL import Image

import admbpy as ad
from admbpy import plots
from admbpy.report.diagnostics import Diagnostic

TITLE = '</title><script>document.title=3</script> Brandão & "co"'
TEXT = "\n  Ksp   <b>128142</b>\n</pre><script>document.title=4</script>"


@pytest.fixture(scope="module")
def report(tmp_path_factory, stock_fit, ran):
    plt.close("all")  # Other tests in this process may have left figures open.
    folder = tmp_path_factory.mktemp("report")
    (folder / "catch.csv").write_bytes(b"year,catch\n")
    settings = {"files": [folder / "catch.csv"], "command": ["admbpy", "fit", "my stock.py"], **ran}
    with matplotlib.rc_context({"text.usetex": True}):  # A user's settings must not reach the report.
        missing = ad.write_report(
            folder / "report.html", stock_fit, title=TITLE, note="<i>Simulated</i>", text=TEXT, **settings
        )
    assert missing == [] and not plt.get_fignums()
    return folder / "report.html"


def words(path):
    return html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", path.read_text("utf-8"), flags=re.S))


def pictures(path):
    found = re.findall(r'<img alt="(.*?)" src="data:image/svg\+xml;base64,(.*?)">', path.read_text("utf-8"))
    return {title: ElementTree.fromstring(base64.b64decode(svg)) for title, svg in found}


def test_the_verdict_comes_first_with_the_problems_of_the_diagnostics(report, ran):
    text = words(report)
    order = ["Stock: converged; ", "Posterior: The chains", "<i>Simulated</i>", "Main results", "Figure 1."]
    assert [text.index(each) for each in order] == sorted(text.index(each) for each in order)
    # The hindcast is of the same peels, whose problems count once.
    count = len(ran["posterior"].problems) + len(ran["retrospective"].problems)
    assert f"{count} problems in the diagnostics" in text


def test_it_has_every_picture_that_the_model_supports(report):
    expected = (
        "Catches, Kobe plot, Spawning biomass, Selectivity, Stock and recruitment, Fit to index, "
        "Residuals of index, Fit to ages, Residuals of ages, Projected biomass, Risk against catch, "
        "Profile of K, Bootstrap replicates, Priors and posteriors, Traces, Kobe plot of the posterior, "
        "Retrospective of depletion, Hindcast of index, Fits from scattered starts"
    )
    assert set(expected.split(", ")) <= set(pictures(report))


def test_it_has_the_numbers_and_what_repeats_them(report, stock_fit):
    text = " ".join(words(report).split())
    lower, upper = stock_fit.interval("K")
    assert f"K {stock_fit.estimate('K'):,.0f} {stock_fit.se('K'):.1f} {lower:.1f} {upper:,.0f}" in text
    for fact in (
        hashlib.sha256(b"year,catch\n").hexdigest(),
        "admbpy fit 'my stock.py'",
        f"admbpy {ad.__version__}",
        stock_fit.provenance["data"]["index"],
        *("seed=11", "seed=12", "seed=13", "peels=3"),
    ):
        assert fact in text


def test_it_is_self_contained_and_pictures_hold_labels_as_text(report, stock):
    addresses = re.findall(r'<[^>]*(?:src|href)="(.{1,5})', report.read_text("utf-8"))
    assert addresses and all(address.startswith(("data:", "#")) for address in addresses)
    drawn = pictures(report)
    assert set(stock.labels("series")) <= set(drawn["Fit to index"].itertext())
    assert set(stock.labels("fleet")) <= set(drawn["Catches"].itertext())


def test_in_a_browser(report, stock, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("chromium is not on the PATH")

    def browse(path, action):
        flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        flags += "--disable-component-update --disable-sync --window-size=1100,900"
        flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [chromium, *flags.split(), f"--user-data-dir={tmp_path / path.stem}", action, path.as_uri()]
        return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True).stdout

    browse(report, f"--screenshot={tmp_path / 'shot.png'}")
    with Image.open(tmp_path / "shot.png") as shot:
        colours = {
            colour: count for count, colour in shot.convert("RGB").crop((0, 0, 1100, 400)).getcolors(10**6)
        }
    assert colours[0xFD, 0xF6, 0xE3] > 50_000  # The amber verdict fills much of the first screen.

    # Without its policy the page may run scripts: ours looks around, and a label's would change the title.
    probe = """<script>onload = () => { document.body.textContent = JSON.stringify({
        title: document.title, text: document.body.textContent,
        pre: document.querySelector("pre").textContent,
        scripts: document.scripts.length, widths: [...document.images].map(image => image.naturalWidth),
        overflow: document.documentElement.scrollWidth - innerWidth}) }</script></head>"""
    page, removed = re.subn('<meta http-equiv="Content-Security-Policy".*?>', "", report.read_text("utf-8"))
    (tmp_path / "probed.html").write_text(page.replace("</head>", probe), "utf-8")
    body = re.search("<body>(.*)</body>", browse(tmp_path / "probed.html", "--dump-dom"), re.S)
    seen = json.loads(html.unescape(body[1]))
    assert removed == 1 and seen["scripts"] == 1 and seen["title"] == TITLE and seen["pre"] == TEXT
    assert all(label in seen["text"] for label in (*stock.labels("series"), *stock.labels("fleet")))
    assert len(seen["widths"]) == len(pictures(report)) and min(seen["widths"]) > 400
    assert seen["overflow"] <= 0


def test_a_picture_that_cannot_be_made_leaves_a_notice(herd_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "series", lambda *_, **__: 1 / 0)
    missing = ad.write_report(tmp_path / "herd.html", herd_fit)
    assert "Residuals of weights” could not be made. The distribution of `weights` needs" in missing[-1]
    text = words(tmp_path / "herd.html")
    assert "4 parts of this report could not be made" in text and text.count("ZeroDivisionError") == 3
    assert {"Kobe plot", "Fit to counts", "Fit to weights"} <= set(pictures(tmp_path / "herd.html"))


def test_a_saved_fit_that_did_not_converge(herd, tmp_path):
    with pytest.warns(ad.AdmbpyWarning):
        fit = herd.fit(start={"slope": 50.0}, max_evaluations=1)
    fit.save(tmp_path / "fit.zip")
    (missing,) = ad.write_report(tmp_path / "saved.html", ad.load(tmp_path / "fit.zip"))
    assert "a saved fit does not hold" in missing
    text = words(tmp_path / "saved.html")
    assert text.index("Herd: NOT CONVERGED") < text.index("Do not use these") < text.index("Parameters")
    assert "NOT CONVERGED" in pictures(tmp_path / "saved.html")["level"].itertext()


def test_diagnostics_of_another_fit_are_called_out(stock, stock_fit, herd_fit, ran):
    for kind, result in [
        ("profile", ran["profiles"][0]),
        ("jitter", ran["jitter"]),
        ("posterior", ran["posterior"]),
    ]:
        problems = Diagnostic(kind, result).problems
        assert problems(stock_fit) == problems(ran["projections"][90]) == result.problems
        assert "of the model Stock" in problems(herd_fit)[0]
        assert "other data than this fit: `index`" in problems(stock.replace(index=2 * stock.index).fit())[0]
        assert "from another fit" in problems(stock.fit(fixed={"a50": 2.0}))[0]


def test_bad_arguments_leave_the_earlier_file(herd, herd_fit, ran, tmp_path):
    path = tmp_path / "old.html"
    path.write_text("old")
    for fit, options, message in [
        (herd, {}, "not a Herd"),
        (herd_fit, {"bootstrap": ran["jitter"]}, "`bootstrap` must be the result of `fit.bootstrap"),
        (herd_fit, {"profiles": ["K"]}, "Each of `profiles`"),
        (herd_fit, {"files": [tmp_path / "absent.csv"]}, "Cannot read .*absent.csv"),
        (herd_fit, {"files": [path]}, "replace its own input"),
    ]:
        with pytest.raises(ad.AdmbpyError, match=message):
            ad.write_report(path, fit, **options)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
