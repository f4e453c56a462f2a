"""Two-stage stochastic dispatch, after Yuan et al. and after Rabiee and Soroudi."""
