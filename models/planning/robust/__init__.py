"""The affinely adjustable robust dispatch of Tian et al. (2019), on the exact equations."""
