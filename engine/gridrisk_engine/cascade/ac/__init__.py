"""The AC multi-timescale model of Yao et al. 2016."""
