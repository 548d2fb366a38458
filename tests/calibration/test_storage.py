"""Saved fits."""

import dataclasses
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcos as jc

# A synthetic fit in format version 1. Every later release must load it: never rewrite this file.
FROZEN = Path(__file__).parents[1] / "data" / "fit_version_1.json"


class Scaled(jc.Model):
    inner: jc.Black
    clock: float

    def log_cf(self, u, maturity):
        return self.inner.log_cf(u, self.clock * maturity)


def fit_of(model):
    flags = jax.tree.map(lambda x: np.asarray(x) > 0.5, model)
    changes = {"standard_errors": model, "at_bound": flags, "undetermined": flags}
    return dataclasses.replace(jc.Fit.load(FROZEN), model=model, **changes)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def test_version_1_loads():
    fit = jc.Fit.load(FROZEN)
    assert fit.model == jc.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
    assert (fit.rmse, fit.converged, fit.steps, fit.message) == (0.002, True, 7, "converged")
    assert fit.residuals.tolist() == [0.002, -0.002, 0.002, -0.002]
    assert fit.at_bound.rho is True and np.isnan(fit.standard_errors.rho)
    assert fit.undetermined.theta is True and fit.standard_errors.kappa == 0
    lines = {line.split()[0]: line for line in fit.summary().splitlines() if line}
    assert lines["kappa"].endswith("fixed") and lines["rho"].endswith("on a bound")


def test_saving_writes_version_1_as_strict_json(tmp_path):
    jc.Fit.load(FROZEN).save(tmp_path / "fit.json")
    text = (tmp_path / "fit.json").read_text()
    assert json.loads(text, parse_constant=pytest.fail) == json.loads(FROZEN.read_text())


def test_seeded_fits_come_back_bit_for_bit(tmp_path):
    rng = np.random.default_rng(0)
    for pieces in range(1, 8):
        times = np.append(0, np.sort(rng.random(pieces - 1)))
        fit = fit_of(jc.PiecewiseHeston(rng.random(), times, rng.random(pieces), *rng.random(3)))
        fit = dataclasses.replace(fit, residuals=rng.normal(size=pieces) * 1e-9**pieces)
        fit.save(tmp_path / "fit.json")
        assert_same(jc.Fit.load(tmp_path / "fit.json"), fit)


def test_a_users_model_needs_its_class(tmp_path):
    fit, path = fit_of(Scaled(jc.Black(0.2), 2.0)), tmp_path / "fit.json"
    fit.save(path)
    assert_same(jc.Fit.load(path, Scaled), fit)
    with pytest.raises(ValueError, match=r"not built in.*Fit.load\(path, Scaled\)"):
        jc.Fit.load(path)
    with pytest.raises(ValueError, match="holds a heston model, not a Scaled"):
        jc.Fit.load(FROZEN, Scaled)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit.json"
    path.write_text("yesterday")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*fit\.json"):
        jc.Fit.load(FROZEN).save(path)
    assert path.read_text() == "yesterday" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2.*upgrade jaxcos"),
        ({"version": "1"}, "damaged"),
        ({"format": "other"}, "not a saved fit"),
        ({"parameters": {"v0": 0.04}}, "damaged: its parameters must be those of Heston"),
        ({"rmse": "low"}, "damaged: its rmse"),
        ({"status": "fine"}, "damaged: its status"),
        ({"residuals": [0.1]}, "damaged: it has 1 residuals for 4 quotes"),
    ],
)
def test_a_newer_or_damaged_file_is_explained(tmp_path, change, message):
    (path := tmp_path / "fit.json").write_text(json.dumps(json.loads(FROZEN.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        jc.Fit.load(path)


def test_no_damage_gets_past_as_another_kind_of_error(tmp_path):
    text, path = FROZEN.read_text(), tmp_path / "fit.json"
    record = json.loads(text)
    damaged = [text[:end] for end in range(0, len(text) - 2, 17)] + ["[" * 100_000, "\0\xff"]
    damaged += [text.replace('"rho": -0.7', f'"rho": {bad}') for bad in ("-7", "null", "[0, 1]")]
    for key in record:
        damaged.append(json.dumps({name: v for name, v in record.items() if name != key}))
        damaged += [json.dumps(record | {key: bad}) for bad in ({}, "x", [[1], [2, 3]])]
    for content in damaged:
        path.write_text(content, encoding="latin-1")
        with pytest.raises(ValueError, match=r"fit\.json"):
            jc.Fit.load(path)


@pytest.mark.parametrize("depth", [70, 600, 990, 5000, 200_000])
@pytest.mark.parametrize("key", ["residuals", "rmse", "status", "parameters"])
def test_deep_nesting_is_damage(tmp_path, key, depth):
    record = json.loads(FROZEN.read_text()) | {key: "HERE"}
    path = tmp_path / "deep.json"
    path.write_text(json.dumps(record).replace('"HERE"', "[" * depth + "1" + "]" * depth))
    with pytest.raises(ValueError, match="damaged"):
        jc.Fit.load(path)
