"""The RHC example. Set RHC to the file's path; the download is tested on loopback only."""

import contextlib
import http.server
import os
import shutil
import threading
import time
from pathlib import Path

import pandas as pd
import pytest
from commands import ROOT, call

from experiments.paper.rhc import Unavailable, load_rhc

RHC = Path(os.environ.get("RHC") or "no file")
needs_file = pytest.mark.skipif(not RHC.is_file(), reason="RHC does not name the file")


def imitation():
    """Return made-up rows in the shape of the real file."""
    header = ['""', "cat1", "sadmdte", "dschdte", "scoma1", *(f"v{j}" for j in range(57)), "ptid"]
    rows = (
        [i, "COPD" if i < 30 else "ARF", 0, 5 + i % 7, i % 3, *["NA"] * 57, i] for i in range(5735)
    )
    return "".join(",".join(map(str, row)) + "\n" for row in (header, *rows)).encode()


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("PMT_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    whole, requests = imitation(), []
    bodies = {"/page": b"<html>Sorry</html>", "/cut": whole[:-9000], "/last": whole[:-30]}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            with contextlib.suppress(OSError):
                if self.path == "/silent":
                    return time.sleep(3)
                self.send_response(404 if self.path == "/absent" else 200)
                self.end_headers()
                for _ in range(15 * (self.path == "/drip")):
                    self.wfile.write(b" ")
                    time.sleep(0.2)
                self.wfile.write(bodies.get(self.path, whole))

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{running.server_port}", requests
        running.shutdown()


def download(url, timeout=30):
    return load_rhc({"path": None, "url": url, "timeout": timeout, "drop": []})


@pytest.mark.usefixtures("unrendered")
def test_the_file_is_downloaded_once_and_credited(server, tmp_path):
    url, requests = server
    for _ in range(2):
        data = download(f"{url}/rhc.csv")
    assert len(requests) == 1 and len(data.y) == 30 and "Vanderbilt" in data.account[0]
    (tmp_path / "rhc.csv").write_text("damaged")
    assert len(download(f"{url}/rhc.csv").y) == 30


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("absent", "404"),
        ("page", "web page"),
        ("cut", "5,735"),
        ("last", "5,735"),
        ("silent", "timed out"),
        ("drip", "timed out"),
    ],
)
def test_a_bad_download_is_not_kept(server, tmp_path, path, cause):
    with pytest.raises(Unavailable, match=f"{cause}.*RHC=FILE"):
        download(f"{server[0]}/{path}", 1 if cause == "timed out" else 30)
    assert not (tmp_path / "rhc.csv").exists()


@pytest.mark.parametrize(("optional", "status"), [("true", 0), ("false", 2)])
def test_without_the_file(server, tmp_path, capsys, optional, status):
    options = [f"data.url={server[0]}/absent", f"data.optional={optional}", f"out={tmp_path}"]
    assert call("case_study", "data=rhc", *options) == status
    assert "make reproduce RHC=FILE" in "".join(capsys.readouterr())


@needs_file
@pytest.mark.usefixtures("unrendered")
def test_the_papers_numbers(tmp_path, capsys):
    assert call("case_study", "data=rhc", f"data.path={RHC}", "splits=2", f"out={tmp_path}") == 0
    folder = tmp_path / "results" / "case_study"
    ours = pd.read_csv(folder / "beside_paper.csv", index_col="quantity")["ours"]
    assert list(ours[["rows", "covariates", "ml_lasso_slopes"]]) == [457, 57, 0]
    assert ours["ml_lasso_intercept"] == pytest.approx(2.7846, abs=1e-4)
    assert ours["mt_lasso_intercept"] == pytest.approx(2.1402, abs=0.03)
    assert ours["mt_lasso_nb_outliers"] < 57 <= ours["mt_lasso_outliers"] <= 80
    assert len(pd.read_csv(folder / "held_out.csv").dropna(subset="residual")) == 18

    verify = ["verify", f"rhc={RHC}", "n_jobs=1", f"out={tmp_path}"]
    coefficients = pd.read_csv(path := folder / "coefficients.csv")
    coefficients.assign(mt=coefficients["mt"] * 1.01).to_csv(path, index=False)
    assert call(*verify) == 0  # rounding decides that fit
    assert "Not verified mt in" in capsys.readouterr().out
    held_out = pd.read_csv(folder / "held_out.csv")
    held_out.loc[held_out["estimator"] == held_out["estimator"][0], "residual"] *= 1.01
    held_out.to_csv(folder / "held_out.csv", index=False)
    assert call(*verify) == 1


@pytest.mark.usefixtures("unrendered")
@needs_file
def test_a_small_run_leaves_what_is_published(tmp_path):
    out = tmp_path / "checkout"
    shutil.copytree(ROOT / "results", out / "results", ignore=shutil.ignore_patterns("raw"))
    published = {path: path.read_bytes() for path in out.rglob("*.*")}
    options = [f"data.path={RHC}", "splits=1", "n_jobs=1", f"out={out}"]
    assert call("case_study", "data=rhc", *options) == 0
    assert {path: path.read_bytes() for path in (out / "results").rglob("*.*")} == published
    assert (out / "unpublished" / "results" / "case_study" / "held_out.csv").exists()
