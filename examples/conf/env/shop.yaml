# A shop that reorders a single product
_target_: shop.Shop
criterion: discounted
discount: 0.95
horizon: null
capacity: 10
