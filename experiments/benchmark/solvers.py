"""The groups that time single solves. ``quick`` shrinks each problem to check that it runs."""

from dataclasses import replace

from . import peers, task
from .clock import Timing
from .contest import Contest, Row, row

_LIMIT = 15.0  # seconds for a peer, unless it needs longer to settle a target


def criterion(quick: bool) -> list[Row]:
    """The paper's problem (57)."""
    size, m, q = (30, 12, 6) if quick else (400, 50, 50)
    large = Contest(f"criterion, m = n = q = {size}", task.criterion(size, size), method="smoothed")
    medium = Contest(f"criterion, m = n = {m}, q = {q}", task.criterion(m, q), method="smoothed")
    equal = replace(task.criterion(m, q), p=None)
    owa = Contest(f"criterion, equal p, m = n = {m}, q = {q}", equal, method="smoothed")
    return [
        *large.against_best(peers.HIGHS_ALL, 2 * _LIMIT, target=300),
        *medium.against_best(peers.HIGHS_ALL, _LIMIT),
        medium.against(peers.MPAX, _LIMIT),
        owa.against(peers.DOTSORT, _LIMIT),
    ]


def bound(quick: bool) -> list[Row]:
    """The paper's problem (58)."""
    m, q = (20, 10) if quick else (200, 100)
    contest = Contest(f"bound, m = n = {m}, q = {q}", task.bound(m, q), method="smoothed")
    return contest.against_best(peers.HIGHS_ALL, 10.0, target=200)


def gini(quick: bool) -> list[Row]:
    days, stocks = (40, 5) if quick else (500, 20)
    case = f"Gini mean difference, {days} days x {stocks} stocks"
    contest = Contest(case, task.gini_mean_difference(days, stocks))
    return [
        contest.against(peers.SKFOLIO_GINI, 2 * _LIMIT, target=200),
        contest.against(peers.RISKFOLIO_APPROXIMATE, _LIMIT, target=10),
        contest.against(peers.RISKFOLIO_EXACT, _LIMIT),
        contest.against(peers.DOTSORT, _LIMIT),
    ]


def cvar(quick: bool) -> list[Row]:
    days, stocks = (100, 5) if quick else (2000, 20)
    contest = Contest(f"CVaR 5%, {days} days x {stocks} stocks", task.cvar(days, stocks))
    return [
        contest.against(peers.SKFOLIO_CVAR, _LIMIT, target=2),
        contest.against(peers.RISKFOLIO_CVAR, _LIMIT),
        contest.against_best(peers.HIGHS_DUAL, _LIMIT)[0],
    ]


def exact(quick: bool) -> list[Row]:
    """The reduced model against the paper's dual model on a problem with a tenth of the rows."""
    m, q = (200, 10) if quick else (2000, 100)
    rows = []
    for make in (task.criterion, task.bound):
        case = f"exact {make.__name__}, m = n = {m}, q = {q}"
        ours = Contest(case, make(m, q), tol=1e-9, method="highs", formulation="reduced").ours
        smaller = Contest("", make(m // 10, q), method="smoothed")
        limit = max(2 * ours["seconds"], 3.0)
        peer = smaller.against_best(peers.HIGHS_DUAL, limit)[0]
        name = f"{peer['peer']}, at m = n = {m // 10}"
        rows.append(_beside(ours, peer) | {"peer": name, "target": 1})
    return rows


def small(quick: bool) -> list[Row]:
    """Where the LP is small, so that HiGHS called directly can win."""
    days = 100 if quick else 500
    cases = {
        "criterion, m = n = 10, q = 5": task.criterion(10, 5),
        f"criterion, m = {days}, n = 3, q = 20": task.criterion(days, 20, 3),
        f"CVaR 5%, {days} days x 20 stocks": task.cvar(days, 20),
    }
    rows = []
    for case, problem in cases.items():
        peer = Contest(case, problem, method="smoothed").against_best(peers.HIGHS_DUAL, _LIMIT)[0]
        rows += [peer, _beside(Contest(case, problem).ours, peer)]
    return rows


def _beside(ours: Row, other: Row) -> Row:
    """Set ``ours`` against the peer that was timed for another row."""
    timing = Timing(other["peer_seconds"], at_least=other["at_least"], note=other["note"])
    return row(ours, other["peer"], timing, peer_error=other["peer_error"])
