"""Thirteen conditional laws, and the error of an estimate of each.

A law has sample(rng, n) -> (pre, post), pdf(x, y) and grid(x) -> (y nodes, weights). x is (n, d),
y is (n, m, d), and pdf and weights are (n, m). The first three follow the designs in Rothfuss et
al. (2019), "Conditional density estimation with neural networks: best practices and benchmarks".
"""

import numpy as np
from scipy import stats
from scipy.special import expit


class Scalar:
    """post | pre is a mixture: parts(x) lists (weight, frozen SciPy law)."""

    def __init__(self, pre, parts):
        self.pre, self.parts = pre, parts

    def sample(self, rng, n):
        x = self.pre(rng, n)
        parts = self.parts(x)
        draws = [law.rvs(size=n, random_state=rng) for _, law in parts]
        return x[:, None], np.where(rng.random(n) < parts[0][0], draws[0], draws[-1])[:, None]

    def pdf(self, x, y):
        return sum(w * law.pdf(y[..., 0]) for w, law in self.parts(x))

    def grid(self, x, m=600):
        """Midpoints over the central 99.8%, padded by a quarter on each side."""
        ends = [law.ppf([[0.001, 0.999]]) + 0 * x for _, law in self.parts(x)]
        ends = [
            np.where(np.isfinite(s := np.hstack([e + 0 * x for e in law.support()])), s, e)
            for (_, law), e in zip(self.parts(x), ends, strict=True)
        ]
        low, high = np.min(ends, axis=(0, 2))[:, None], np.max(ends, axis=(0, 2))[:, None]
        y = low + (high - low) * (1.5 * (np.arange(m) + 0.5) / m - 0.25)
        return y[..., None], np.broadcast_to(1.5 * (high - low) / m, y.shape)


class Vector:
    """post = mean(pre) + mix @ noise, with pre ~ N(0, I) and independent standardized noises."""

    def __init__(self, mean, mix, noise):
        self.mean, self.mix, self.noise, self.d = mean, np.array(mix), noise, len(mix)

    def sample(self, rng, n):
        x = rng.normal(size=(n, self.d))
        return x, self.mean(x) + self.noise.rvs((n, self.d), random_state=rng) @ self.mix.T

    def pdf(self, x, y):
        z = (y - self.mean(x)[:, None]) @ np.linalg.inv(self.mix).T
        return self.noise.pdf(z).prod(-1) / abs(np.linalg.det(self.mix))

    def grid(self, x, m=512):
        """Quasi-random importance points from a widened normal."""
        u = stats.qmc.Sobol(self.d, seed=0).random(m * 64).reshape(64, m, self.d)[: len(x)]
        wide = stats.norm(0, 1.5)
        z = wide.ppf(u)
        return self.mean(x)[:, None] + z @ self.mix.T, abs(np.linalg.det(self.mix)) / m / wide.pdf(
            z
        ).prod(-1)


class Arma(Scalar):
    def sample(self, rng, n):
        e = np.where(
            rng.random(n + 101) < 0.05, rng.normal(-0.3, 0.1, n + 101), rng.normal(0, 0.05, n + 101)
        )
        x = np.zeros(n + 101)
        for i in range(1, n + 101):
            x[i] = 0.01 + 0.9 * x[i - 1] + e[i]
        return x[100:-1, None], x[101:, None]


class Cell(Scalar):
    """pdmp.models.cell_growth() in NumPy; forced jumps (pre = 3) stay in, unflagged."""

    def sample(self, rng, n):
        z, out = 1.0, np.empty((n, 2))
        for i, (e, noise) in enumerate(
            zip(rng.exponential(size=n), stats.truncnorm(-1, 1).rvs(n, rng), strict=True)
        ):
            x = z * np.exp(min(0.9 * e**z, np.log(3 / z)))
            while (z := x / 2 + 0.1 * noise) <= 0:
                noise = stats.truncnorm(-1, 1).rvs(random_state=rng)
            out[i] = min(x, 3), z
        return out[:, :1], out[:, 1:]


N, gamma3 = stats.norm, lambda r, n: r.gamma(3, 1, n)
normal, sizes = lambda r, n: r.normal(size=n), lambda r, n: r.uniform(1, 4, n)
LAWS = {
    "econ": Scalar(lambda r, n: abs(r.normal(size=n)), lambda x: [(1, N(x**2, 1 + x))]),
    "armajump": Arma(
        None, lambda x: [(0.95, N(0.01 + 0.9 * x, 0.05)), (0.05, N(0.9 * x - 0.29, 0.1))]
    ),
    "skewnormal": Scalar(
        lambda r, n: r.normal(0, 0.5, n),
        lambda x: [(1, stats.skewnorm(4 * expit(x) - 4, 0.1 * x, 0.05 + 0.1 * x**2))],
    ),
    "linear": Scalar(normal, lambda x: [(1, N(0.8 * x, 0.5))]),
    "t3": Scalar(normal, lambda x: [(1, stats.t(3, 0.8 * x, 0.5))]),
    "decades": Scalar(
        lambda r, n: 10 ** r.uniform(0, 3, n), lambda x: [(1, stats.lognorm(0.3, 0, x / 2))]
    ),
    "beta": Scalar(sizes, lambda x: [(1, stats.beta(2, 2, 0, x))]),
    "uniform": Scalar(sizes, lambda x: [(1, stats.uniform(0, x))]),
    "expon": Scalar(gamma3, lambda x: [(1, stats.expon(x, 1))]),
    "modes": Scalar(
        lambda r, n: r.uniform(0, 2, n),
        lambda x: [(0.6, N(0.5 * x + 0.3 * x**2, 0.25)), (0.4, N(0.5 * x - 0.3 * x**2, 0.25))],
    ),
    "cell": Cell(None, lambda x: [(1, stats.truncnorm(np.maximum(-1, -5 * x), 1, x / 2, 0.1))]),
    "d2": Vector(
        lambda x: np.c_[0.7 * x[:, 0] + 0.3 * np.sin(2 * x[:, 1]), 0.5 * x[:, 1] - 0.3 * x[:, 0]],
        0.5 * np.linalg.cholesky([[1, 0.95], [0.95, 1]]),
        N(),
    ),
    "d3": Vector(
        lambda x: 0.6 * x + 0.4 * np.tanh(np.roll(x, 1, 1)),
        0.5 * np.eye(3),
        stats.gamma(6, -(6**0.5), 6**-0.5),
    ),
}


def ise(law, n, seed, peer):
    """Return the ISE x 1000 over 50 typical x, for a method in the form that `peers` describes."""
    pre, post = law.sample(np.random.default_rng([n, seed]), n)
    many = law.sample(np.random.default_rng(7), 20000)[0]
    x = np.quantile(many, (np.arange(50) + 0.5) / 50, axis=0) if pre.shape[1] == 1 else many[:50]
    y, weights = law.grid(x)
    q = np.exp(peer(pre, post)(x, y))
    return 1000 * ((np.nan_to_num(q) - law.pdf(x, y)) ** 2 * weights).sum(1).mean()


def ise_on_a_line(n_samples, fit):
    """ISE × 1000 on 100 pairs about a straight line: that of `fit`, and that of least squares."""
    gx, gy, errors = np.linspace(0.6, 2.9, 24)[:, None], np.linspace(-1.5, 4, 512), []
    for rng in map(np.random.default_rng, range(n_samples)):
        x = rng.uniform(0.5, 3, 100)
        y = rng.normal(x / 2, 0.2)
        line = np.poly1d(np.polyfit(x, y, 1))
        own = np.exp(fit(x[:, None], y[:, None])(gx, np.tile(gy[:, None], (len(gx), 1, 1))))
        both = own, stats.norm.pdf(gy, line(gx), np.std(y - line(x)))
        errors.append([np.mean((q - stats.norm.pdf(gy, gx / 2, 0.2)) ** 2) for q in both])
    return 1000 * np.ptp(gy) * np.mean(errors, axis=0)
