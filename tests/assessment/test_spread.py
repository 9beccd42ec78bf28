import numpy as np

from nmsgarment.assessment import spread


def test_the_band_finds_the_90th_percentile_of_normal_errors():
    rng = np.random.default_rng(0)
    size = rng.uniform(0, 2, (3000, 1))
    terms = np.stack([np.ones_like(size), size, rng.uniform(size=size.shape)], axis=-1)
    found = spread.fit(terms, np.abs(rng.normal(0, 0.1 + 0.5 * size)), np.ones(len(size)))
    np.testing.assert_allclose(found[0], 1.645 * np.array([0.1, 0.5, 0]), atol=0.06)
