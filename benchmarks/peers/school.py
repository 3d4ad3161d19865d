"""The boarding school's posterior, by NumPyro's NUTS around Diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_median


def _slope(t, y, rates):
    new = rates[0] * y[0] * y[1] / 763
    return jnp.stack([-new, new - rates[1] * y[1]])


def _model(in_bed):
    beta, gamma, k = (
        numpyro.sample(name, distributions.LogNormal(mean, 1)) for name, mean in (("beta", 0), ("gamma", -1), ("k", 2))
    )
    options = {
        "saveat": diffrax.SaveAt(ts=jnp.arange(1.0, 15)),
        "stepsize_controller": diffrax.PIDController(rtol=1e-4, atol=1e-4),
        "adjoint": diffrax.ForwardMode(),
        "throw": False,
    }
    start = jnp.array([762.0, 1.0])
    ill = diffrax.diffeqsolve(diffrax.ODETerm(_slope), diffrax.Tsit5(), 0, 14, 0.1, start, (beta, gamma), **options).ys
    numpyro.sample("in_bed", distributions.NegativeBinomial2(jnp.maximum(ill[:, 1], 1e-9), k), obs=in_bed)


def with_numpyro(in_bed: np.ndarray, draws: int) -> np.ndarray:
    """Over (chain, draw, parameter). Forward mode is the quicker for three parameters."""
    with jax.enable_x64(True):
        nuts = NUTS(_model, dense_mass=True, forward_mode_differentiation=True, init_strategy=init_to_median)
        chains = MCMC(
            nuts, num_warmup=300, num_samples=draws, num_chains=4, chain_method="vectorized", progress_bar=False
        )
        chains.run(jax.random.key(0), in_bed)
        return np.stack([chains.get_samples(group_by_chain=True)[name] for name in ("beta", "gamma", "k")], -1)
