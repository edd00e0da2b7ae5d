"""The online Newton iteration and its nonlinear terms, on systems that are written by hand."""

import pickle
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest
import scipy.optimize

from sddvs_dolfinx.graph.operations import ELEMENTARY, Op
from sddvs_dolfinx.graph.program import ONE, Factor, Graph
from sddvs_dolfinx.kernels import newton
from sddvs_dolfinx.kernels.dynamics import Cubature, Nonlinearity, StateUpdate
from sddvs_dolfinx.kernels.pointwise import Integrand, Points
from sddvs_dolfinx.kernels.sparsity import Superelement
from sddvs_dolfinx.rom import evaluator as evaluators
from sddvs_dolfinx.rom.evaluator import Evaluator
from sddvs_dolfinx.sampling.time_grid import STEADY, TimeGrid

NONE = np.empty(0, np.int64)


def term(law, width, modes, nodes, tests, slopes=None):
    """``law(graph, leaves)`` gives the results as factors."""
    graph = Graph(width)
    leaves = graph.given(modes.shape[1])
    results = [graph.unscaled(f) for f in law(graph, [Factor(1.0, n) for n in leaves.tolist()])]
    integrand = Integrand(graph.program(), NONE, leaves, np.array(results))
    points = Points(integrand, np.empty((len(modes), 0)), modes, nodes)
    return Cubature(0, points, tests, NONE, NONE, np.eye(tests.shape[2]), slopes)


def system(graph, unknowns, terms, matrix, load, guess, grid=STEADY):
    """``matrix`` x + terms = ``load`` times the last column of the sample and the grid."""
    one, last = np.array([ONE]), np.array([graph.width])
    element = Superelement(np.arange(len(load)), one, matrix[None], last, load[None])
    guesses = np.array([graph.unscaled(graph.number(x)) for x in guess])
    width = graph.width - grid.width
    nonlinearity = Nonlinearity(terms, guesses, np.ones(width), 1e-6, 1.0)
    return Evaluator(
        graph.program(), [element], unknowns, nonlinearity=nonlinearity, width=width, time_grid=grid
    )


def loaded(loads, times=None):
    times = np.arange(1.0, len(loads) + 1) if times is None else times
    return TimeGrid(np.column_stack([times, np.diff(times, prepend=0), loads]))


def quadratic(size, grid):
    """x + ξ₀ T(y, y) + cubature(y) = load, where y holds x and ξ₁. Also gives NumPy's solver."""
    rng = np.random.default_rng(size)
    graph = Graph(2 + grid.width)
    unknowns = graph.given(size)
    nodes = np.append(unknowns, 2)
    pairs = list(combinations_with_replacement(range(size + 1), 2))
    tensor = rng.normal(size=(len(pairs), size)) / (6 * size**1.5)
    slopes = [
        (i, j, len(pairs) + k)
        for i, pair in enumerate(pairs)
        for j, k in (pair, pair[::-1])
        if j < size
    ]

    def monomials(graph, y):
        scaled = [graph.multiply(graph.column(0), leaf) for leaf in y]
        return [graph.multiply(scaled[j], y[k]) for j, k in pairs] + scaled

    def law(graph, y):
        product = graph.multiply(graph.apply(Op.SIN, y[0]), graph.multiply(y[1], y[2]))
        return [graph.multiply(graph.column(0), product), graph.apply(Op.ATAN, y[2]), y[1]]

    tests = np.vstack([tensor, np.zeros((size + 1, size))])[None]
    exact = term(monomials, graph.width, np.eye(size + 1)[None], nodes, tests, np.array(slopes))
    modes = rng.normal(size=(37, 3, size + 1)) / size**0.5
    modes[:, 1, :size] = 0  # a leaf that is known, as that of a state is
    weights = rng.normal(size=(37, 3, size)) / 100
    empirical = term(law, graph.width, modes, nodes, weights)
    load = rng.normal(size=size)

    def solve(xi, level):
        def residual(x):
            y = np.append(x, xi[1])
            a, b, c = (modes @ y).T
            results = np.column_stack([xi[0] * np.sin(a) * b * c, np.arctan(c), b])
            products = xi[0] * y[np.array(pairs)].prod(axis=1)
            return x + products @ tensor + np.tensordot(results, weights) - level * load

        return scipy.optimize.root(residual, level * load, tol=1e-13).x

    def make(terms):
        return system(graph, unknowns, terms, np.eye(size), load, np.zeros(size), grid)

    return make, exact, empirical, solve, grid.readings(unknowns, -1)


@pytest.mark.parametrize("grid", [STEADY, loaded([0.2, 0.4, 0.7, 1.0])], ids=["steady", "in time"])
@pytest.mark.parametrize("size", [1, 6, 35])
def test_both_kinds_of_term_and_their_gradients(size, grid):
    make, exact, empirical, solve, readings = quadratic(size, grid)
    evaluator = make([exact, empirical])
    batch = np.random.default_rng(0).uniform(0.5, 1, (9, 2))

    def solved(batch):
        return np.array([solve(xi, 1.0 if grid.width else xi[1]) for xi in batch])

    values = solved(batch)
    slopes = np.stack([solved(batch + h) - solved(batch - h) for h in 1e-5 * np.eye(2)], -1) / 2e-5
    np.testing.assert_allclose(evaluator.values(batch, readings)[0], values, atol=1e-7)
    np.testing.assert_allclose(evaluator.gradients(batch, readings)[0], slopes, atol=1e-6)
    evaluator = pickle.loads(pickle.dumps(evaluator))
    for i in range(3):  # the later calls use the first one's workspace
        one = batch[i : i + 1]
        np.testing.assert_allclose(evaluator.alone(one, readings, False)[0], values[i], atol=1e-7)
        np.testing.assert_allclose(evaluator.alone(one, readings, True)[0], slopes[i], atol=1e-6)


def test_a_single_sample_in_a_linear_time_loop():
    """x = (x_before + load) / 2 in each of eleven rows."""
    grid, graph = loaded([1.0, 3.0, -2.0]), Graph(4)
    x, before, one = graph.given(11), graph.given(11), np.array([ONE])
    loads = np.vstack([np.eye(11), np.arange(11)])
    element = Superelement(np.arange(11), one, 2 * np.eye(11)[None], np.append(before, 4), loads)
    carry = StateUpdate(before, np.ones(11, np.int64), x)
    evaluator = Evaluator(graph.program(), [element], x, width=1, time_grid=grid, carry=carry)
    for start in (1.0, 5.0):
        sample, readings = np.array([[start]]), grid.readings(x)
        expected = start * 0.5 ** np.c_[1:4] + np.c_[[0.5, 1.75, -0.125]] * np.arange(11)
        np.testing.assert_allclose(evaluator.alone(sample, readings, False), [expected])
        np.testing.assert_allclose(evaluator.alone(sample, readings[-1], True), 1 / 8)


def test_a_polynomial_with_slopes_has_a_cheap_jacobian():
    make, exact, *_ = quadratic(35, STEADY)
    cheap, dear = make([exact]), make([replace(exact, slopes=None)])
    terms = cheap.system.cubatures
    assert terms.points.trials.size + terms.points.tests.size < 35**2
    assert 35**3 / 2 < terms.residual_work < terms.jacobian_work < 2 * terms.residual_work
    assert 3 * cheap.work < dear.work


def test_a_polynomial_of_known_coefficients_has_no_slopes():
    graph = Graph(1)
    x = graph.given(1)
    nodes, no_slopes = np.append(x, 1), np.empty((0, 3), np.int64)

    def square(graph, y):
        return [graph.multiply(y[1], y[1])]

    known = term(square, 1, np.eye(2)[None], nodes, np.ones((1, 1, 1)), no_slopes)
    evaluator = system(graph, x, [known, known], np.eye(1), np.ones(1), [0])
    assert evaluator.values(np.array([[3.0]]), x)[0] == pytest.approx(3 - 2 * 9)
    assert evaluator.gradients(np.array([[3.0]]), x)[0] == pytest.approx(1 - 4 * 3)


def path(law, grid, guess, sample=1.0):
    """Solves law(x) = the grid's loads times the last unit vector, and gives x at all steps."""
    graph, size = Graph(1 + grid.width), len(guess)
    x, eye = graph.given(size), np.eye(size)
    terms = [term(law, graph.width, eye[None], x, eye[None])]
    evaluator = system(graph, x, terms, 0 * eye, eye[-1], guess, grid)
    values, failed = evaluator.values(np.array([[sample]]), grid.readings(x).ravel())
    assert not len(failed)
    return values.reshape(-1, size)


def square(graph, y):
    return [graph.multiply(y[0], y[0])]


def sine(graph, y):
    return [graph.apply(Op.SIN, y[0])]


@pytest.fixture
def workspaces(monkeypatch):
    """Lists the workspaces of Newton's method, and allows no retries."""
    made = []

    def recorded(*arguments, **named):
        made.append(newton.newton_workspace(*arguments, **named))
        return made[-1]

    monkeypatch.setattr(evaluators, "newton_workspace", recorded)
    monkeypatch.setattr(Evaluator, "_retries", lambda _: [])
    return made


#: Prices at which a Jacobian is renewed at each time step, and only when it no longer works.
ALWAYS, SELDOM = -1.0, 1e3


def set_price(monkeypatch, price):
    def priced(*arguments, **named):
        return newton.newton_workspace(*arguments, **named)._replace(price=price)

    monkeypatch.setattr(evaluators, "newton_workspace", priced)


def test_a_smooth_path_is_predicted_on_uneven_steps(workspaces):
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.06, 14))
    found = path(square, loaded(np.exp(2 * times), times), [1])
    np.testing.assert_allclose(found[:, 0], np.exp(times), rtol=1e-8)
    assert workspaces[0].lanes["approach"][0] == newton._CONVERGED
    assert workspaces[0].predicted[0] == pytest.approx(found[-1, 0], rel=1e-5)


@pytest.mark.parametrize("pivots", [False, True])
@pytest.mark.parametrize("last", [0.3, 0.2, 0.4])
@pytest.mark.parametrize("price", [ALWAYS, SELDOM])
def test_a_prediction_does_not_cross_a_fold(last, pivots, price, monkeypatch):
    """The path goes on in a straight line to the root below the fold at 10, or close to it."""
    monkeypatch.setattr(evaluators, "_FASTEST", evaluators._Strategy(pivots=pivots))
    set_price(monkeypatch, price)
    roots = np.array([4.7, 3.7, 2.7, 1.7, 0.7, last])

    def parabola(graph, y):
        return square(graph, [graph.add([y[0], graph.number(-10)])])

    np.testing.assert_allclose(path(parabola, loaded(roots**2), [14.7])[:, 0], 10 + roots)


def test_a_prediction_does_not_run_on_where_the_load_is_held():
    """The last step is so long that the prediction lies by another root, of the same slope."""
    angles, times = np.array([0.1, 0.2, 0.3, 0.3]), np.array([1, 2, 3, 3 + 20 * np.pi])
    found = path(sine, loaded(np.sin(angles), times), [0])
    np.testing.assert_allclose(found[:, 0], angles, rtol=1e-7)


def test_a_prediction_that_leads_far_away_is_dropped(monkeypatch):
    """It lies just before a crest, from which Newton's method leaps to a later root."""
    set_price(monkeypatch, ALWAYS)
    angles = np.array([-0.6, 0.1, 0.8, 0.0])
    for end in np.linspace(3.9, 4.1, 21):
        found = path(sine, loaded(np.sin(angles), np.array([1, 2, 3, end])), [-0.6])
        np.testing.assert_allclose(found[:, 0], angles, atol=1e-7)


def test_a_stiff_bar_turns_in_full_steps(workspaces):
    """The equations keep a point on the unit circle, and prescribe its angle."""

    def bar(graph, y):
        stretch = graph.add([graph.multiply(y[0], y[0]), graph.multiply(y[1], y[1])])
        stretch = graph.multiply(graph.add([stretch, graph.number(-1)]), graph.number(1e5))
        turn = graph.add([graph.apply(Op.ATAN2, y[1], y[0]), Factor(-1.0, graph.width)])
        along = [graph.multiply(stretch, y[0]), graph.multiply(stretch, y[1])]
        across = [graph.multiply(turn, y[1]._replace(scale=-1.0)), graph.multiply(turn, y[0])]
        return [graph.add([along[0], across[0]]), graph.add([along[1], across[1], graph.column(3)])]

    angles = np.array([0.3])
    found = path(bar, loaded(angles), [1, 0])
    np.testing.assert_allclose(found, np.column_stack([np.cos(angles), np.sin(angles)]), atol=1e-7)
    assert workspaces[0].lanes["misses"][0] > 0
    assert workspaces[0].lanes["iterations"][0] < 15


@pytest.mark.parametrize("guess", [1.28, 1.3, 1.25, 1.255, 1.26])
def test_a_full_step_that_leads_to_another_root_is_shortened(guess):
    """The first two lead to the next root, and the others on to one with the same slope."""
    np.testing.assert_allclose(path(sine, loaded([0.0]), [guess]), 0, atol=1e-7)


def test_a_step_from_a_plateau_does_not_land_on_a_far_root():
    """The first step ends on the plateau at 1, whose tangent points to the root at -49."""

    def terraced(graph, y):
        def line(slope, root):
            return graph.add([Factor(slope, y[0].node), graph.number(-slope * root)])

        low = graph.apply(Op.MIN, line(1, 0.4), graph.apply(Op.MAX, line(0.01, -49), line(2, 1)))
        return [graph.apply(Op.MAX, graph.apply(Op.MAX, low, line(2, 1)), line(-1, -49))]

    np.testing.assert_allclose(path(terraced, loaded([0.0]), [2]), 0.4)


def test_continuation_finds_the_first_step_in_time():
    """The guess lies outside the logarithm's domain, but for the typical sample."""

    def shifted(graph, y):
        gap = graph.add([y[0], graph.number(2), Factor(-1.0, 1)])
        return [graph.apply(Op.LN, gap)]

    loads = np.array([0.0, 0.1, 0.3])
    found = path(shifted, loaded(loads), [0], sample=5.0)
    np.testing.assert_allclose(found[:, 0], 3 + np.exp(loads))


@pytest.mark.parametrize("op", [op for op in ELEMENTARY if op not in (Op.BESSEL_J, Op.BESSEL_Y)])
def test_each_operation_on_wide_slots(op):
    rng = np.random.default_rng(0)
    odd = [0, -0.0, 1, -1, 2, -3, 15, 16, -17, 0.5, np.pi, 709, -740, 1e5, 1e22, 1e-310, 1e308]
    odd = np.array([*odd, np.inf, -np.inf, np.nan])
    usual = rng.normal(size=(2, 2000)) * 10 ** rng.uniform(-3, 3, (2, 2000))
    batch = np.hstack([usual, np.reshape(np.meshgrid(odd, odd), (2, -1))]).T
    graph = Graph(2)
    node = graph.node(op, [1, 2][: op.arity])
    integrand = Integrand(graph.program(), NONE, NONE, np.array([node]))
    found = Points(integrand, np.empty((1, 0)), np.empty((1, 0, 0)), NONE).values(
        batch, batch[:, :0]
    )
    with np.errstate(all="ignore"):
        expected = op.on_arrays(*batch.T[: op.arity])
    rtol = 3e-14 if op == Op.POWER else 1e-15
    np.testing.assert_allclose(found[0], expected, rtol=rtol, atol=1e-300)


@pytest.mark.parametrize("op", [op for op in ELEMENTARY if op not in (Op.BESSEL_J, Op.BESSEL_Y)])
def test_each_operations_slopes_at_points(op):
    """With x = load - op(a, b), the gradient of x holds the slopes by a and b."""
    graph = Graph(3)
    x = graph.given(1)

    def law(graph, y):
        return [graph.apply(op, *y[: op.arity])]

    terms = [term(law, 3, np.eye(3)[None, 1:], np.append(x, [1, 2]), np.ones((1, 1, 1)))]
    evaluator = system(graph, x, terms, np.eye(1), np.ones(1), [0])
    batch = np.random.default_rng(0).uniform(0.1, 0.9, (16, 3))
    if op in (Op.ABS, Op.POWER, Op.SIN, Op.COS):
        batch[8:, :2] = batch[8:, :2] * [-9, 0] + [0, 3]
    slopes = (
        [
            op.on_arrays(*(batch + h).T[: op.arity]) - op.on_arrays(*(batch - h).T[: op.arity])
            for h in 1e-6 * np.eye(3)[:2]
        ]
        if op != Op.POWER
        else [
            2e-6 * batch[:, 1] * batch[:, 0] ** (batch[:, 1] - 1),
            2e-6 * batch[:, 0] ** batch[:, 1] * np.log(np.where(batch[:, 0] > 0, batch[:, 0], 1)),
        ]
    )
    found = evaluator.gradients(batch, x)[0][:, 0, :2]
    np.testing.assert_allclose(-found.T, np.array(slopes) / 2e-6, rtol=1e-6, atol=1e-8)
