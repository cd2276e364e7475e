"""Reads a linear bilevel instance from an MPS file and an AUX file, without its integrality."""

import tempfile
from collections import defaultdict
from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

import files
from program import Program, Rows

KEYS = {"N", "M", "LC", "LR", "LO", "OS", "IC", "IB"}


def read_mps(path: Path) -> highspy.HighsLp:
    model = highspy.Highs()
    model.silent()
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.mps")
        plain.write_text(files.read(path), encoding="utf-8")
        if model.readModel(str(plain)) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS cannot read {path.name}")
    return model.getLp()


def read_aux(path: Path) -> dict[str, list[float]]:
    """The follower's columns LC, rows LR, costs LO and sense OS, with the counts N and M."""
    words, aux = files.read(path).split(), defaultdict[str, list[float]](list)
    if not KEYS.issuperset(words[::2]):
        raise ValueError(f"{path.name} must give columns and rows by index, as LC and LR")
    for key, value in zip(words[::2], words[1::2], strict=True):
        aux[key].append(float(value))
    if not (aux["N"] == [len(aux["LC"])] == [len(aux["LO"])] and aux["M"] == [len(aux["LR"])]):
        raise ValueError(f"{path.name} does not list the N columns and M rows that it announces")
    return aux


def read(path: Path) -> Program:
    lp, aux = read_mps(path), read_aux(path.with_suffix(".aux"))
    n, stored = lp.num_col_, lp.a_matrix_
    matrix = sparse.csc_array((stored.value_, stored.index_, stored.start_), (lp.num_row_, n))
    upper = int(lp.sense_) * np.array(lp.col_cost_)
    low, high = np.array(lp.col_lower_), np.array(lp.col_upper_)
    floor, ceiling = np.array(lp.row_lower_), np.array(lp.row_upper_)
    if aux["IB"]:
        # Interdiction: the MPS file is the follower alone. The leader opposes it, and spends IC @ x
        # of the budget IB to impose y <= high (1 - x). The indices count x and the budget first.
        budget, cuts = (
            sparse.csr_array([aux["IC"]]),
            [sparse.diags_array(high), sparse.eye_array(n)],
        )
        matrix = sparse.block_array([[budget, None], [None, matrix], cuts])
        floor = np.r_[-np.inf, floor, np.full(n, -np.inf)]
        ceiling = np.r_[aux["IB"], ceiling, high]
        upper, low = np.r_[np.zeros(n), -upper], np.r_[np.zeros(n), low]
        high = np.r_[np.ones(n), high]

    y = np.array(aux["LC"], int)
    order = np.r_[np.delete(np.arange(len(low)), y), y]
    matrix, follower = matrix.tocsr()[:, order], np.zeros(len(floor), bool)
    follower[np.array(aux["LR"], int)] = True

    def rows(level: np.ndarray) -> tuple[Rows, Rows]:
        equal = level & (floor == ceiling)
        capped, floored = (level & ~equal & np.isfinite(side) for side in (ceiling, floor))
        below = Rows(matrix[capped], ceiling[capped]) + Rows(-matrix[floored], -floor[floored])
        return below, Rows(matrix[equal], ceiling[equal])

    lower, shift = aux["OS"][0] * np.array(aux["LO"]), sparse.csr_array((len(y), len(low) - len(y)))
    return Program(
        low[order], high[order], upper[order], lower, shift, *rows(~follower), *rows(follower)
    )
