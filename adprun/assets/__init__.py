"""Concave assets: a stock that is bought, held and sold as a market moves.

Their value is concave in the stock, so it is kept as slopes, and both the exact recursion and SPAR
work on those. That is quicker than any general method, and shares little with them. `statement` has
the notation. `family` is the one place where the rest of adprun learns of assets.
"""
