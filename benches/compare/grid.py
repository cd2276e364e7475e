"""A PGLib-OPF case as a DC power flow, in the form behind that library's published DC costs."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

import files


@dataclass
class Grid:
    """y holds the generators' outputs, then every angle but the first. Power is per unit.

    `supply @ y = load` at each bus, and `flow @ y` is within `limit` either way on each line.
    """

    cost: np.ndarray
    fuel: list[str]
    bus: np.ndarray
    low: np.ndarray
    high: np.ndarray
    supply: sparse.csr_array
    load: np.ndarray
    flow: sparse.csr_array
    limit: np.ndarray


def read(path: Path) -> Grid:
    text = files.read(path)
    base = float(re.findall(r"mpc\.baseMVA\s*=\s*([\d.]+)", text)[0])
    blocks = dict(re.findall(r"mpc\.(\w+)\s*=\s*\[(.*?)\]", text, re.DOTALL))
    rows = {
        name: re.findall(r"(?m)^[ \t]*\d.*", body.replace(";", " "))
        for name, body in blocks.items()
    }
    buses, units, costs, lines = (
        np.loadtxt(rows[name], comments="%", ndmin=2)
        for name in ("bus", "gen", "gencost", "branch")
    )
    running = np.flatnonzero((units[:, 7] > 0) & units[:, 8:10].any(axis=1))
    units, costs, lines = units[running], costs[running], lines[lines[:, 10] > 0]
    if (costs[:, [0, 3, 4]] != [2, 3, 0]).any():
        raise ValueError("the peers need linear costs")

    index = {number: i for i, number in enumerate(buses[:, 0])}
    at, tail, head = ([index[bus] for bus in column] for column in (units[:, 0], *lines.T[:2]))
    eye, free = sparse.eye_array(len(buses), format="csr"), np.full(len(buses) - 1, np.inf)
    incidence, susceptance = eye[tail] - eye[head], lines[:, 3] / np.hypot(*lines.T[2:4]) ** 2
    flow = (incidence * susceptance[:, None]).tocsr()[:, 1:]
    rating = np.where(lines[:, 5] > 0, lines[:, 5] / base, np.inf)
    return Grid(
        cost=costs[:, 5],
        # A comment after each cost names the fuel.
        fuel=[rows["gencost"][g].partition("%")[2].strip() for g in running],
        bus=np.array(at),
        low=np.r_[units[:, 9] / base, -free],
        high=np.r_[units[:, 8] / base, free],
        supply=sparse.hstack([eye[at].T, -incidence.T @ flow], "csr"),
        load=(buses[:, 2] + buses[:, 4]) / base,
        flow=sparse.hstack([sparse.csr_array((len(lines), len(units))), flow], "csr"),
        limit=np.minimum(rating, abs(susceptance) * np.radians(lines[:, 12])),
    )
