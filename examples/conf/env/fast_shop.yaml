# A shop that reorders a single product, with a compiled step
_target_: fast_shop.FastShop
criterion: discounted
discount: 0.95
horizon: null
capacity: 10
