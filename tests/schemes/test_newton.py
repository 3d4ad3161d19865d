import jaxepi


def test_a_reused_jacobian_leads_no_path_astray_at_a_long_step():
    """The first changes exceed the state itself. A new Jacobian in each iteration finds every positive root."""
    result = jaxepi.simulate(jaxepi.load("tuberculosis"), t_end=10, dt=0.5, scheme="theta_milstein")
    assert result.failed == result.negative == 0
