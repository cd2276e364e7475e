"""Tunes the weight of total variation, so that a denoised signal predicts a second noisy copy."""

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import bilevel
from plotting import save

rng = np.random.default_rng(0)
signal = np.repeat([0.0, 2.0, 1.0, -1.0, 0.5], [30, 20, 40, 25, 35])
train, valid = signal + 0.5 * rng.normal(size=(2, len(signal)))

weight, fit = cp.Variable(bounds=[0.01, 100], name="weight"), cp.Variable(len(signal), name="fit")
denoising = cp.Minimize(cp.sum_squares(fit - train) + weight * cp.tv(fit))
error = cp.sum_squares(fit - valid) / len(signal)
tuning = bilevel.Problem(cp.Minimize(error), bilevel.Lower(denoising, variables=[fit]))

solution = tuning.solve()
print(solution)

# A grid search, for comparison.
grid, errors = np.geomspace(0.01, 100, 40), []
for weight.value in grid:
    errors.append(tuning.best_response().objective)
assert solution.status == "converged" and solution.objective <= min(errors) + 1e-9

figure = Figure(figsize=(9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogx(grid, errors, color="grey", label="grid search")
left.plot(solution.values[weight], solution.objective, "o", color="tab:orange", label="solution")
left.set(xlabel="Weight", ylabel="Validation error")
right.plot(train, color="lightgrey", label="noisy")
right.plot(solution.values[fit], color="tab:orange", label="denoised")
right.set(xlabel="Sample")
left.legend()
right.legend()
save(figure)
