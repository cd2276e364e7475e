"""A battery bids into a day-ahead market, whose prices its own bids move.

It offers a quantity for each hour. The market then meets the rest of the demand at the least
cost, and the price is the multiplier of that balance.
"""

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import bilevel
from plotting import save

HOURS = np.arange(24)
DEMAND = 500 + 260 * np.exp(-((HOURS - 18.5) ** 2) / 8) - 220 * np.exp(-((HOURS - 4) ** 2) / 18)
# The other plants' costs in € for each MWh, and their sizes in MW.
COSTS, SIZES = np.array([10, 25, 40, 60, 90, 140]), np.array([330, 110, 100, 90, 80, 300])
POWER, ENERGY, EFFICIENCY = 150, 600, 0.9

charge = cp.Variable(24, bounds=[0, POWER], name="charge")
discharge = cp.Variable(24, bounds=[0, POWER], name="discharge")
output = cp.Variable((24, len(COSTS)), nonneg=True, name="output")
sale, stored = discharge - charge, cp.cumsum(EFFICIENCY * charge - discharge)
storage = [stored >= 0, stored <= ENERGY]

balance = cp.sum(output, axis=1) + sale == DEMAND
market = bilevel.Lower(
    cp.Minimize(cp.sum(output @ COSTS)), [balance, output <= SIZES], variables=[output]
)
price = -market.multiplier(balance)
battery = bilevel.Problem(cp.Maximize(price @ sale), market, storage)

# A price taker plans for the prices of a market without it, and is then paid the ones it causes.
charge.value = discharge.value = np.zeros(24)
battery.best_response()
undisturbed = price.value
expected = cp.Problem(cp.Maximize(undisturbed @ sale), storage).solve()
naive = battery.best_response()
print(f"A price taker expects {expected:.0f} €, and earns {naive.objective:.0f} €.")

solution = battery.solve()
print(solution)
assert solution.status == "converged" and naive.objective < solution.objective <= expected

figure = Figure(figsize=(8, 4.5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
top.step(HOURS, undisturbed, where="mid", color="grey", linewidth=4, label="without the battery")
top.step(HOURS, price.value, where="mid", color="tab:orange", label="with its bids")
top.set(title=f"The battery earns {solution.objective:.0f} €", ylabel="Price, €/MWh")
top.legend()
bottom.bar(HOURS, sale.value)
bottom.set(xlabel="Hour", ylabel="Sale, MW")
save(figure)
