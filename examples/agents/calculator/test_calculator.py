import unittest

import calculator


class MeanTest(unittest.TestCase):
    def test_mean(self):
        assert calculator.mean([1, 2, 3]) == 2
