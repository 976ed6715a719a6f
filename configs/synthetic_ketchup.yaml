# For `scanpanel synth`: a ketchup market of the size of Ching, Erdem and Keane's (2007), whose
# households follow their PC-II estimates (Table 4 and the appendix; prices from Table 2).
version: 1
output: ../out/synthetic_ketchup
categories: {ketchup: {}}
prepare: {period: week, initial_weeks: 20}
synth:
  households: 3088
  weeks: 104
  stores: 12
  purchase_rate: 0.07
  prices: {Heinz: 1.19, Hunts: 1.19, DelMonte: 1.12, Store: 0.9}

models:
  pc2:
    type: price_consideration
    utility: [intercept, price, "price:income", "price:members", feature, display,
              coupon_availability, loyalty, initial_loyalty, initial_gap]
    no_purchase: [any_feature, any_display, members, purchase_gap]
    consideration: [intercept, any_feature, any_display, members, purchase_gap, initial_gap]
    random: {utility.intercept: normal, consideration.intercept: normal}
    correlated: [utility.intercept]
    fixed:
      utility.intercept[Heinz]: -3.693
      utility.intercept[Hunts]: -4.915
      utility.intercept[DelMonte]: -5.786
      utility.intercept[Store]: -5.593
      utility.price: -0.963
      utility.price:income: 0.004
      utility.price:members: 0.037
      utility.feature: 2.296
      utility.display: 1.137
      utility.coupon_availability: 1.836
      utility.loyalty: 4.323
      utility.initial_loyalty: 16.327
      utility.initial_gap: -0.031
      loyalty.carryover: 0.972
      no_purchase.any_feature: 0.244
      no_purchase.any_display: 0.032
      no_purchase.members: -0.259
      no_purchase.purchase_gap: -0.002
      consideration.intercept: -0.937
      consideration.any_feature: 1.925
      consideration.any_display: 1.274
      consideration.members: -0.070
      consideration.purchase_gap: 0.421
      consideration.initial_gap: -0.009
      sd.consideration.intercept: 0.716
      sd.utility.intercept[Heinz]: 0.815
      sd.utility.intercept[Hunts]: 1.253
      sd.utility.intercept[DelMonte]: 1.434
      sd.utility.intercept[Store]: 1.498
      corr.utility.intercept[Heinz]~utility.intercept[Hunts]: 0.204
      corr.utility.intercept[Heinz]~utility.intercept[DelMonte]: 0.077
      corr.utility.intercept[Hunts]~utility.intercept[DelMonte]: 0.766
      corr.utility.intercept[Heinz]~utility.intercept[Store]: 0.074
      corr.utility.intercept[Hunts]~utility.intercept[Store]: 0.536
      corr.utility.intercept[DelMonte]~utility.intercept[Store]: 0.509
