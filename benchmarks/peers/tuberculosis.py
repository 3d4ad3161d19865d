"""Drift-implicit Milstein on `tuberculosis`: Newton's method with an analytic Jacobian and batched LAPACK."""

import numpy as np

S, LS, LM, LX, IS, IM, IX, R = range(8)
DEATH, XI, BETA = 1 / 73.45, 0.1, 14.0
START = np.array([76, 20, 5, 2, 8, 4, 2, 3]) * 20_000 / 120


def _coefficients():
    """The drift is births + linear x + (I_r / N) contact[r] x."""
    linear, contact = -DEATH * np.eye(8), np.zeros((3, 8, 8))

    def flow(matrix, source, target, rate):
        matrix[source, source] -= rate
        matrix[target, source] += rate

    for strain, (latent, ill) in enumerate([(LS, IS), (LM, IM), (LX, IX)]):
        flow(linear, latent, ill, 0.0002)
        flow(linear, ill, latent, 0.00002)
        flow(contact[strain], latent, ill, 0.05 * BETA)
        for source, weight in [(S, 1), (R, 0.25), *((weaker, 0.05) for weaker in range(LS, latent))]:
            flow(contact[strain], source, latent, weight * BETA / 2)
            flow(contact[strain], source, ill, weight * BETA / 2)
    for source, resistant, rate in [(LS, LM, 2), (IS, LM, 2), (IM, LX, 1)]:
        flow(linear, source, R, 0.88 * rate)
        flow(linear, source, resistant, 0.12 * rate)
    flow(linear, IX, R, 1)
    return linear, contact


def with_numpy(paths, dt, steps, block=1024):
    """The mean at the end."""
    linear, contact = (dt * matrix for matrix in _coefficients())
    fixed, births = np.eye(8) - linear, dt * DEATH * 20_000 * np.eye(8)[S]
    generator, total, block = np.random.Generator(np.random.SFC64(0)), np.zeros(8), min(block, paths)
    for _ in range(paths // block):
        x = np.tile(START, (block, 1))
        for _ in range(steps):
            noise = XI * np.sqrt(dt) * generator.standard_normal(x.shape)
            known = x * (1 + noise + (noise * noise - XI**2 * dt) / 2) + births
            while True:
                size = x.sum(1, keepdims=True)
                shares = x[:, IS:R] / size
                by_strain = (x @ contact.reshape(24, 8).T).reshape(-1, 3, 8)
                infections = np.einsum("pr,prk->pk", shares, by_strain)
                jacobian = fixed - (shares @ contact.reshape(3, 64)).reshape(-1, 8, 8)
                jacobian += (infections / size)[:, :, None]
                jacobian[:, :, IS:R] -= by_strain.transpose(0, 2, 1) / size[:, :, None]
                change = np.linalg.solve(jacobian, (x @ fixed.T - infections - known)[..., None])[..., 0]
                x = x - change
                if (abs(change) <= 1.5e-8 * abs(x)).all():  # our own tolerance
                    break
        total += x.sum(0)
    return total / paths
