"""What several tests share: reference solves by CVXPY alone, and a model with a closed form."""

import cvxpy as cp

import bilevel


def converged(problem, **options):
    solution = problem.solve(time_limit=60, **options)
    assert solution.status == "converged" and solution.certificate.holds, solution
    return solution


def reference(objective, constraints=()):
    """The optimal value of a single level. It sets the values and duals."""
    problem = cp.Problem(objective, list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status in cp.settings.SOLUTION_PRESENT
    return problem.value


class Shop:
    """A buyer takes `worth - price`. The best price is half the worth, and earns its square."""

    def __init__(self, worth=8.0, **options):
        self.price = cp.Variable(bounds=[0, 20], name="price")
        self.bought = cp.Variable(name="bought")
        self.floor = self.bought >= 0
        surplus = (worth - self.price) * self.bought - self.bought**2 / 2
        self.buyer = bilevel.Lower(cp.Maximize(surplus), [self.floor], variables=[self.bought])
        self.problem = bilevel.Problem(cp.Maximize(self.price * self.bought), self.buyer, **options)


class Ferry:
    """A ferry saves 5 over the road. At a fare of 5, its 2 passengers are indifferent."""

    def __init__(self, **options):
        self.fare = cp.Variable(bounds=[0, 9], name="fare")
        self.aboard = cp.Variable(nonneg=True, name="aboard")
        driving = cp.Variable(nonneg=True, name="driving")
        cost, all_travel = (self.fare + 1) * self.aboard + 6 * driving, self.aboard + driving == 2
        self.passengers = bilevel.Lower(
            cp.Minimize(cost), [all_travel], variables=[self.aboard, driving]
        )
        revenue = cp.Maximize(self.fare * self.aboard)
        self.problem = bilevel.Problem(revenue, self.passengers, **options)
