"""How long `wesm-ledger serve` takes to answer, over HTTP on loopback."""

import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from benchmarks.allocation import Market, final_run
from benchmarks.harness import LEDGER, Figure, clocked, medians, timed
from benchmarks.months import settled
from ledger.sample.loading import PERIOD


@contextmanager
def _client(db: str) -> Iterator[httpx.Client]:
    with TemporaryDirectory() as folder:
        tokens = Path(folder, "tokens.jsonl")
        headers = {
            "authorization": "Bearer "
            + timed(LEDGER, "token", "add", "--auditor", "--tokens", tokens).output.strip()
        }
        command = [LEDGER, "serve", "--db", db, "--port", "0", "--tokens", tokens]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
            try:
                if not (address := re.search(r"http://\S+", said := server.stderr.readline())):
                    sys.exit(f"the server did not start: {said}")
                with httpx.Client(
                    base_url=address[0], headers=headers, timeout=60, trust_env=False
                ) as client:
                    client.get("/healthz").raise_for_status()
                    yield client
            finally:
                server.terminate()


def measure_pages(db: str | Path, period: str, participant: str, claim: str) -> Iterator[Figure]:
    """Time an auditor's slowest page and explanation, each as the median of three requests."""
    whose, base = str(httpx.QueryParams(participant=participant)), f"/periods/{period}"
    why = f"{base}/explanation?{whose}"
    pages = {
        "overview": "/",
        "period": base,
        "whole statement": f"{base}/statement",
        "one statement": f"{base}/statement?{whose}",
        "bill": f"{base}/bill?{whose}",
        "map, once read": f"{base}/metering",
        "participants": "/participants",
        "account": f"/account?{whose}",
        "claims": "/claims",
        "refusals": "/refusals",
        "event log": "/events",
        "JSON statement": f"/api{base}/statement",
    }
    explanations = {
        "all lines": why,
        "energy with a day's intervals": f"{why}&kind=energy&day={period}-10",
    }
    priced = {claim: f"/claim?claim={claim}"}
    kinds = (
        ("page", pages, 0.3),
        ("claim's page, once priced", priced, 0.3),
        ("explanation", explanations, 2),
    )
    with _client(str(db)) as client:
        _fetch(client, "/claims")
        first = clocked(partial(_fetch, client, priced[claim]))
        yield Figure(
            "web: an unbilled claim's page, priced for the first time",
            first.seconds,
            "s",
        )
        first = clocked(partial(_fetch, client, f"{base}/metering?framed=true"))
        yield Figure("web: a period's charts and map, read for the first time", first.seconds, "s")
        first = clocked(partial(_fetch, client, pages["bill"]))
        yield Figure("web: a run's first bill, which reads its intervals", first.seconds, "s")
        for work, paths, target in kinds:
            yield _slowest(client, work, paths, target)


def measure(folder: Path) -> Iterator[Figure]:
    """The pages for invoicing. `national` measures the others."""
    base, seller, buyer = f"/periods/{PERIOD}", "participant=GEN-00001", "participant=LOAD-00001"
    pages = {
        "period": base,
        "documents": f"{base}/documents",
        "a seller's pairs": f"{base}/pairs?{seller}",
        "a buyer's pairs": f"{base}/pairs?{buyer}",
        "one pair explained": f"{base}/pair?{seller}&counterparty=LOAD-00001",
        "a seller's bill": f"{base}/bill?{seller}",
        "a buyer's bill": f"{base}/bill?{buyer}",
    }
    for sellers, buyers, target in ((400, 700, 0.3), (50, 20_000, None)):
        market = Market(sellers, buyers)
        final_run(store := market.store(folder / f"{buyers}.db", "pro_rata"))
        with _client(str(settled(store))) as client:
            pairs = client.get(f"/api{base}/pairs?{seller}&limit=1000").json()["pairs"]
            assert pairs["total"] == buyers
            market.check(pairs["items"])
            yield _slowest(
                client, f"page with {sellers} sellers and {buyers:,} buyers", pages, target
            )


def _slowest(
    client: httpx.Client, work: str, paths: dict[str, str], target: float | None
) -> Figure:
    requests = [partial(clocked, partial(_fetch, client, path)) for path in paths.values()]
    seconds = {name: each.seconds for name, each in zip(paths, medians(*requests), strict=True)}
    detail = ", ".join(f"{name} {value:.2f} s" for name, value in seconds.items())
    return Figure(f"web: the slowest {work}", max(seconds.values()), "s", detail, at_most=target)


def _fetch(client: httpx.Client, path: str) -> None:
    client.get(path).raise_for_status()
