"""Checks of a design that share no code with the solver, and random rigs to try them on."""

import numpy as np
from hypothesis import strategies as st

from support.design_requests import request


def random_polytope(random, n, count, spread=0.4):
    """Positive definite vertices around a coupled centre, with no common eigenvectors."""
    root = np.eye(n) + 0.3 * random.normal(size=(n, n)) / np.sqrt(n)
    offsets = random.normal(size=(count, n, n))
    offsets = offsets + offsets.mT
    offsets /= np.linalg.norm(offsets, 2, axis=(1, 2))[:, None, None]
    vertices = root @ (np.eye(n) + spread * offsets) @ root.T
    return (vertices + vertices.mT) / 2


@st.composite
def random_requests(draw, method):
    """Hessians from 1e-9 to 1e11, inputs in mixed units, and decay rates from 1e-3 to 100."""
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    n, count = draw(st.integers(1, 4)), draw(st.integers(1, 6))
    units = 10.0 ** random.uniform(-2, 2, n)
    size = draw(st.sampled_from([1, -1])) * 10.0 ** draw(st.integers(-9, 11))
    vertices = random_polytope(random, n, count, draw(st.floats(0.0, 0.6)))
    rate = 10.0 ** draw(st.integers(-3, 2))
    return request(
        size * vertices / np.outer(units, units),
        goal="minimize" if size > 0 else "maximize",
        decay_rate=rate,
        method=method,
        gain=draw(st.sampled_from(["full", "diagonal"])),
        amplitude=0.1 * (units if draw(st.booleans()) else 1.0),
        tolerance=0.02 * units,
        tick_hz=1000 * rate,
        estimator="observer",
        mode="onboard",
        plant_lag=draw(st.floats(0.0, 0.02)) / rate,
    )


def _largest_eigenvalue(matrix):
    """With the diagonal scaled to one, which keeps the signs and removes the units."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    return np.linalg.eigvalsh(matrix / np.outer(size, size))[-1]


def lemma_1_holds(design, rate):
    g = design.gains
    blocks = (
        np.block([[PHK + PHK.T + 2 * rate * g.P + g.Q_G, PHK], [PHK.T, -g.Q_e]])
        for PHK in g.P @ design.request.vertices @ g.K
    )
    return _largest_eigenvalue(-g.P) < 0 and all(_largest_eigenvalue(each) < 0 for each in blocks)


def lag_lmi_holds(design, rate, lag):
    """The inequality in x = (G, d, e), before d is eliminated, with R = P/γ and μ = 1/(1 − 2ηγ)."""
    g = design.gains
    E_G, E_d, E_e = np.split(np.eye(3 * len(g.K)), 3)
    gamma = lag * np.exp(rate * lag)
    R, mu = g.P / gamma, 1 / (1 - 2 * rate * gamma)

    def matrix(H):
        F = H @ g.K @ (E_G + E_d + E_e)
        V = E_G.T @ g.P @ F + F.T @ g.P @ E_G + 2 * rate * E_G.T @ g.P @ E_G
        trigger = (E_G + E_d).T @ g.Q_G @ (E_G + E_d) - E_e.T @ g.Q_e @ E_e
        return V + gamma**2 * F.T @ R @ F - E_d.T @ R @ E_d + mu * trigger

    return all(_largest_eigenvalue(matrix(H)) < 0 for H in design.request.vertices)


def random_member(design, random):
    """A Hessian of the polytope, often near a vertex, and a gradient to start from."""
    vertices = design.request.vertices
    H = np.tensordot(random.dirichlet(np.full(len(vertices), 0.2)), vertices, axes=1)
    return H, random.normal(size=len(H)) / np.sqrt(np.diag(design.gains.P))


def average_events(gains, H, G, count):
    """Times and gradients of the average system's events. Between two, Γ is quadratic in time."""
    t, history = 0.0, [(0.0, G)]
    for _ in range(count):
        slope = H @ gains.K @ G
        a, b, c = slope @ (gains.Q_G - gains.Q_e) @ slope, G @ gains.Q_G @ slope, G @ gains.Q_G @ G
        step = (-b - np.sqrt(b * b - a * c)) / a
        t, G = t + step, G + step * slope
        history.append((t, G))
    return history


def delayed_gradients(gains, H, G, delays, dt):
    """The average system from rest, whose trigger sees G as it was `delays[k]` steps before."""
    history, sent = [G], None
    for k, delay in enumerate(delays):
        seen = history[max(k - delay, 0)]
        if sent is None or seen @ gains.Q_G @ seen < (sent - seen) @ gains.Q_e @ (sent - seen):
            sent = seen
        history.append(history[-1] + dt * H @ gains.K @ sent)
    return np.array(history)
