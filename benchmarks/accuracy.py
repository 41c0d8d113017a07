"""The error of selected bandwidths and of `fit`, on the paper's cell and on real cells."""

import os
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

import jaxpdmp as pdmp
from benchmarks.harness import PAPER, Row, paths
from benchmarks.real_data import read_sets

N, PATHS = 10_000, 20


def statsmodels_default(pre: np.ndarray, post: np.ndarray) -> Callable[[Any, Any], np.ndarray]:
    """statsmodels' estimate, with its own bandwidths, evaluated by a matrix product for speed."""
    pre, post = (np.asarray(z, float).reshape(len(z), -1) for z in (pre, post))
    dim = pre.shape[1]
    theirs = KDEMultivariateConditional(post, pre, "c" * dim, "c" * dim, "normal_reference", rng=0)

    def weights(points: Any, data: np.ndarray, widths: np.ndarray) -> np.ndarray:
        offsets = (np.reshape(points, (-1, 1, dim)) - data) / widths
        return np.exp(-0.5 * np.sum(offsets**2, axis=2)) / np.prod(widths * np.sqrt(2 * np.pi))

    def density(x: Any, y: Any) -> np.ndarray:
        near = weights(x, pre, theirs.bw[dim:])
        return (
            near @ weights(y, post, theirs.bw[:dim]).T / (near.sum(axis=1, keepdims=True) + 1e-300)
        )

    np.testing.assert_allclose(np.diag(density(pre[:5], post[:5])), theirs.pdf(post[:5], pre[:5]))
    return density


def cell_model() -> Iterator[Row]:
    model, x, y = pdmp.models.cell_growth(), pdmp.Grid(0.3, 2.7, 49), pdmp.Grid(0.0, 1.6, 401)
    truth, weights = model.density(x.points, y.points), pdmp.exact_laws(model, 0, 3).p(x)
    sample, errors = paths(model, 1.0, N, PATHS), []
    for pre, post in zip(sample.pre, sample.post, strict=True):
        bandwidths = PAPER, pdmp.select_bandwidth(pre, post).bandwidth
        q = [pdmp.estimate(pre, post, x, y, bandwidth).q for bandwidth in bandwidths]
        squares = (np.nan_to_num([*q, pdmp.fit(pre, post).density(x, y)]) - np.asarray(truth)) ** 2
        errors.append(np.average(np.trapezoid(squares, y.points), axis=1, weights=weights))
    errors = np.array(errors).T
    yield compare("ISE, cell model, `select_bandwidth`", errors[1], "paper", errors[0], "≤ 1.1")
    yield compare("ISE, cell model, `fit`", errors[2], "paper", errors[0], "≤ 0.08")


def compare(work: str, ours: np.ndarray, peer: str, theirs: np.ndarray, target: str) -> Row:
    doubt = f"± {stats.sem(ours):.1g}; worst path's ratio {np.max(ours / theirs):.2g}"
    ratio = f"{ours.mean() / theirs.mean():.2g}"
    return Row(work, f"{ours.mean():.3g}", f"{peer} {theirs.mean():.3g}", ratio, target, doubt)


def real_cells(folder: pathlib.Path) -> Iterator[Row]:
    for name, pairs in read_sets(folder).items():
        y, losses = np.linspace(0, 1.2 * pairs.post.max(), 3001), []
        for held in np.array_split(np.arange(len(pairs)), 5):
            training = np.delete(pairs.pre, held), np.delete(pairs.post, held)
            x, which = np.unique(pairs.pre[held], return_inverse=True)
            q = np.nan_to_num(
                [pdmp.fit(*training).density(x, y), statsmodels_default(*training)(x, y)]
            )
            at = [
                [np.interp(b, y, rows[i]) for i, b in zip(which, pairs.post[held], strict=True)]
                for rows in q
            ]
            losses.append(np.trapezoid(q**2, y)[:, which] - 2 * np.array(at))
        ours, theirs = np.concatenate(losses, axis=1)
        gain = f"difference {np.mean(ours - theirs):.3f} ± {stats.sem(ours - theirs):.3f}"
        beside = f"statsmodels {theirs.mean():.3f}"
        yield Row(
            f"held-out L2 loss, {name}, `fit`", f"{ours.mean():.3f}", beside, "", "lower", gain
        )


def run() -> Iterator[Row]:
    yield from cell_model()
    if "JAXPDMP_DATA" in os.environ:
        yield from real_cells(pathlib.Path(os.environ["JAXPDMP_DATA"]))
    else:
        yield Row("held-out L2 loss on real cells", "skipped: JAXPDMP_DATA is unset")
