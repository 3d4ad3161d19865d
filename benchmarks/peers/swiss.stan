// The model SWISS of tests/inference/models.py. The susceptibles follow from the rest, so three equations are enough.
functions {
  vector seir(real t, vector x, vector rates, real people) {
    real exposed = x[1], infectious = x[2], onsets = x[3];
    real contact = rates[4] + (1 - rates[4]) * inv_logit(rates[6] * (43 + rates[5] - t));
    real infection = rates[1] * contact * infectious * (people - exposed - onsets) / people;
    real onset = rates[3] * exposed;
    return [infection - onset, onset - rates[2] * infectious, onset]';
  }
}
data {
  int rows, survey_row;
  array[rows] real day;
  array[rows] int reported;
}
parameters {
  real<lower=0> beta, gamma, a, phi_inv, nu, i0, e0;
  real<lower=0, upper=1> eta, rho;
  real<lower=0.5, upper=1.5> xi;
}
model {
  array[rows] vector[3] x
    = ode_rk45_tol(seir, [e0, i0, i0]', 0, day, 1e-6, 1e-6, 100000, [beta, gamma, a, eta, nu, xi]', 8.57e6);
  vector[rows + 1] onsets = append_row(i0, to_vector(x[:, 3]));
  reported ~ neg_binomial_2(rho * (tail(onsets, rows) - head(onsets, rows)), inv(phi_inv));
  83 ~ binomial(775, (x[survey_row, 3] - x[survey_row, 2]) / 8.57e6);

  beta ~ normal(2, 1);
  [gamma, a] ~ normal(0.4, 0.5);
  [i0, e0] ~ normal(0, 10);
  [phi_inv, nu] ~ exponential([5, 0.2]);
  eta ~ beta(2.5, 4);
  rho ~ beta(1, 2);
}
