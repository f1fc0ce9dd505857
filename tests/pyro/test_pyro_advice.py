"""`SMC`'s warnings and errors name a fix, and that fix works."""

import functools
import re
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal
from pyro.ops.indexing import Vindex
from support import SR, assert_mean

import torchsr
from torchsr.pyro import SMC

Y = torch.linspace(0, 12, 25)


def walk(y, noise=0.5):
    x = 0.0
    for t, y_t in enumerate(y):
        x = pyro.sample(f"x{t}", dist.Normal(x, 1.0))
        pyro.sample(f"mild{t}", dist.Normal(x, 10.0), obs=y_t)
        pyro.sample(f"y{t}", dist.Normal(x, noise), obs=y_t)


def observed_at_the_end(y):
    path = torch.stack([pyro.sample(f"move{t}", dist.Normal(0.0, 1.0)) for t in range(len(y))], -1)
    pyro.sample("y", dist.Normal(path.cumsum(-1), 0.2).to_event(1), obs=y)


def drawn_at_once(y):
    moves = pyro.sample("moves", dist.Normal(torch.zeros(len(y)), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(moves.cumsum(-1), 0.2).to_event(1), obs=y)


def warnings_of(smc, *args):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        smc.run(*args)
    return seen


@pytest.mark.parametrize("model", [observed_at_the_end, drawn_at_once])
@pytest.mark.parametrize("layer", [None, SR(10), SR("auto", max_k=10)])
def test_observing_after_the_loop_is_warned_of(model, layer):
    with pytest.warns(UserWarning, match=r"site 'y'.*draws 25 values.*inside the loop"):
        SMC(model, 300, resampler=layer).run(Y)


def test_a_sharp_site_is_named_once_and_the_cure_works():
    smc = SMC(walk, 300)
    (warning,) = warnings_of(smc, Y[:4], 0.001)
    assert re.search("Step 0 .*site 'y0'.*\"auto\"", str(warning.message))
    assert warning.filename == __file__
    assert not warnings_of(smc, Y[:4], 0.001)
    for layer in (SR("auto"), SR(300)):
        assert not warnings_of(SMC(walk, 300, resampler=layer), Y[:4], 0.001)
    assert not warnings_of(SMC(walk, 300), Y)


def test_one_lost_series_among_many_is_named():
    def model(y):
        with pyro.plate("series", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 0.2), obs=y)

    with pytest.warns(UserWarning, match=r"in series \[3\].*site 'y'"):
        SMC(model, 300, max_plate_nesting=1).run(torch.tensor([0.0, 0.0, 0.0, 30.0, 0.0]))


def test_a_guide_that_misses_the_prior_is_blamed():
    def far_off(y):
        pyro.sample("x0", dist.Normal(60.0, 3.0))

    with pytest.warns(UserWarning, match=r"guide's draws of.*'x0'"):
        SMC(functools.partial(walk, noise=100.0), 300, far_off).run(torch.tensor([60.0]))


def chain(look_up):
    table, z = pyro.sample("table", dist.Dirichlet(torch.ones(2, 2)).to_event(1)), 0
    for t in range(2):
        z = pyro.sample(f"z{t}", dist.Categorical(look_up(table, z)))
        pyro.factor(f"stays{t}", (z == 0).log())


@pytest.mark.parametrize("look_up", [lambda table, z: table[z], lambda table, z: table[..., z, :]])
def test_a_drawn_table_needs_vindex_or_a_value(look_up):
    with pytest.raises(ValueError, match=r"Vindex\(table\)\[..., z, :\].*poutine.condition"):
        SMC(chain, 100).run(look_up)
    smc = SMC(chain, 1000)
    found = [smc.run(lambda p, z: Vindex(p)[..., z, :]).log_likelihood.exp() for _ in range(10)]
    assert_mean(found, 1 / 3)
    smc = SMC(poutine.condition(chain, {"table": torch.tensor([[0.9, 0.1], [0.5, 0.5]])}), 1000)
    assert_mean([smc.run(look_up).log_likelihood.exp() for _ in range(10)], 0.81)


def test_a_table_in_a_plate_needs_to_event_as_well():
    def mixture(draw_means, look_up):
        means = draw_means()
        with pyro.plate("data", 3):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.Normal(look_up(means, z), 1.0), obs=torch.zeros(3))

    def in_a_plate():
        with pyro.plate("components", 2):
            return pyro.sample("means", dist.Normal(0.0, 1.0))

    def as_an_event():
        return pyro.sample("means", dist.Normal(torch.zeros(2), 1.0).to_event(1))

    smc = SMC(mixture, 50, max_plate_nesting=1)
    with pytest.raises(ValueError, match=r"Vindex.*to_event\(\), not with a plate"):
        smc.run(in_a_plate, lambda means, z: means[z])
    smc.run(as_an_event, lambda means, z: Vindex(means)[..., z])


def nested(outer=None, inner=None):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    with pyro.plate("outer", 3, dim=outer), pyro.plate("inner", 2, dim=inner):
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.zeros(()))


@pytest.mark.parametrize(("dims", "needed"), [((), 2), ((-2, -1), 2), ((-3, -1), 3)])
@pytest.mark.parametrize("given", [0, 1])
def test_the_right_nesting_is_named(dims, needed, given):
    with pytest.raises(ValueError, match=f"Pass max_plate_nesting={needed}.*site 'y'"):
        SMC(nested, 50, max_plate_nesting=given).run(*dims)
    SMC(nested, 50, max_plate_nesting=needed).run(*dims)


def test_a_guide_that_observes_is_pointed_to_condition():
    def guide(y):
        pyro.sample("x0", dist.Normal(0.0, 1.0), obs=y[0])

    with pytest.raises(ValueError, match=r"observes 'x0'.*poutine.condition on the model"):
        SMC(walk, 50, guide).run(Y[:1])


def test_an_autoguide_is_built_from_the_conditioned_model():
    y, whole = torch.zeros(2), AutoNormal(walk)
    model = poutine.condition(walk, {"x0": torch.tensor(0.0)})
    for guide in (whole, poutine.block(whole, hide=["x0"])):
        with pytest.raises(ValueError, match=r"'x0'.*autoguide.*after any poutine.condition"):
            SMC(model, 50, guide).run(y)
    pyro.clear_param_store()
    right = SMC(model, 200_000).run(y).log_likelihood
    for seen in (model, poutine.block(walk, hide=["x0"])):
        smc = SMC(model, 300, AutoNormal(seen, init_scale=1.0))
        assert_mean([smc.run(y).log_likelihood.item() for _ in range(10)], right)


def test_every_name_that_the_source_mentions_exists():
    missing = set()
    for path in Path(torchsr.__file__).parent.rglob("*.py"):
        for name in re.findall(r"(?<![\w.])torchsr((?:\.[a-zA-Z]\w*)+)", path.read_text("utf-8")):
            try:
                functools.reduce(getattr, name.split(".")[1:], torchsr)
            except AttributeError:
                missing.add(f"torchsr{name} in {path.name}")
    assert not missing
