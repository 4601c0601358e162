"""Runs of the small feeder, and their reports read without a browser."""

import base64
import gzip
import html
import json
import re

import numpy as np

import dssrecon
from tests.support import CONTRACTS, MASTER, head_frame, write_case


def make_run(folder, head=None, master=MASTER, contracts=CONTRACTS, **options):
    case = write_case(folder / "lane", master, contracts, head)
    return dssrecon.run(dssrecon.Case.from_file(case, **{"report": True, **options}), folder / "run")


def uneven_head(snapshots=48, scale=1.0, **options):
    """No two snapshots are alike, so a number from the wrong one shows."""
    head = head_frame(snapshots, **options)
    factor = scale * np.random.default_rng(0).uniform(0.6, 1.4, snapshots)
    return head.assign(p_kw=head.p_kw * factor, q_kvar=head.q_kvar * factor)


def page_of(run):
    return run.folder / "report.html"


def words_of(path):
    """The text that needs no script."""
    body = re.search(r"<main>(.*?)</main>", path.read_text(encoding="utf-8"), re.DOTALL)[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def tone_of(path):
    return re.search(r'class="verdict (\w+)"', path.read_text(encoding="utf-8"))[1]


def data_of(path):
    packed = re.search(r'<script id="data"[^>]*>([^<]*)', path.read_text(encoding="utf-8"))[1]
    return json.loads(gzip.decompress(base64.b64decode(packed)))
