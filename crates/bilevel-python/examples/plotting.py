"""What the examples share: saving a figure where the command line says."""

import sys
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure


def save(figure: Figure) -> None:
    """Writes it to the file that the first argument names, or else to one named as the script."""
    path = sys.argv[1] if len(sys.argv) > 1 else f"{Path(sys.argv[0]).stem}.svg"
    # Text stays text, and nothing in the file changes from run to run.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "bilevel"}):
        figure.savefig(path, metadata={"Date": None} if path.endswith(".svg") else None)
    print(f"The plot is in {path}")
