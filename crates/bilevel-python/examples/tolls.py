"""A city tolls the roads into its centre, to cut the total travel time.

Drivers cross a grid from west to east, and each takes a route that is cheapest given the others.
That equilibrium minimises Beckmann's potential, so it is one convex follower.
"""

import cvxpy as cp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bilevel
from plotting import save

CROSSINGS = [(east, north) for east in range(5) for north in range(3)]
ROADS = [
    (a, b)
    for a in CROSSINGS
    for b in CROSSINGS
    if (b[0] - a[0], abs(b[1] - a[1])) in ((1, 0), (0, 1))
]
ORIGIN, DESTINATION, DRIVERS = (0, 1), (4, 1), 30.0

# The avenue through the middle is fast while it is empty, and narrow.
on_avenue = np.array([a[1] == b[1] == 1 for a, b in ROADS])
free_time, capacity = np.where(on_avenue, 1.0, 2.0), np.where(on_avenue, 10.0, 20.0)
tolled = np.flatnonzero([a[1] == b[1] == 1 and a[0] in (1, 2) for a, b in ROADS])
incidence = np.array([[(a == c) - (b == c) for a, b in ROADS] for c in CROSSINGS])
supply = DRIVERS * np.array([(c == ORIGIN) - (c == DESTINATION) for c in CROSSINGS])

toll = cp.Variable(len(tolled), bounds=[0, 10], name="toll")
flow = cp.Variable(len(ROADS), nonneg=True, name="flow")

# A road takes free_time * (1 + 0.15 (flow / capacity)^4), as the Bureau of Public Roads has it.
delay = 0.15 * (free_time * capacity) @ cp.power(flow / capacity, 5)
potential = free_time @ flow + delay / 5 + toll @ flow[tolled]
drivers = bilevel.Lower(cp.Minimize(potential), [incidence @ flow == supply], variables=[flow])
city = bilevel.Problem(cp.Minimize((free_time @ flow + delay) / DRIVERS), drivers)

toll.value = np.zeros(len(tolled))
before = city.best_response()
after = city.solve()
print(f"Without tolls, the mean trip takes {before.objective:.2f} minutes.\n{after}")
assert after.status == "converged" and after.objective < 0.95 * before.objective


def draw(axes: Axes, flows: np.ndarray, title: str) -> None:
    """A map on which a road's width shows its flow."""
    for k, road in enumerate(ROADS):
        colour = "tab:red" if k in tolled else "tab:blue"
        ends, width = np.transpose(road), 0.2 + flows[k] / 2
        axes.plot(*ends, color=colour, linewidth=width, solid_capstyle="butt")
    axes.set(title=title, xticks=[], yticks=[], frame_on=False, aspect=1)


figure = Figure(figsize=(9, 2.8), layout="constrained")
left, right = figure.subplots(1, 2)
draw(left, before.values[flow], f"No tolls: {before.objective:.1f} minutes a trip")
draw(right, flow.value, f"Tolls on the red roads: {after.objective:.1f} minutes a trip")
save(figure)
