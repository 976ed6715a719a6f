# For `scanpanel synth`: a basket of the size of Chib, Seetharaman and Strijnev's (2002). The slopes
# are their Table 8's model 1 and the named correlations their Table 3's; the intercepts give about
# their purchase rates at prices near 1.
version: 1
output: ../out/synthetic_basket
categories: {bacon: {}, butter: {}, coffee: {}, cola: {}, crackers: {}, detergent: {},
             hot_dogs: {}, ice_cream: {}, non_cola: {}, sugar: {}, tissue: {}, towels: {}}
prepare: {initial_weeks: 13, inventory: {window: initial}}
synth: {households: 300, weeks: 117, trips_per_week: 1.259, deal_rate: 0.3, display_rate: 0.12, feature_rate: 0.12}

models:
  probit:
    type: multivariate_probit
    categories: [bacon, butter, coffee, cola, crackers, detergent,
                 hot_dogs, ice_cream, non_cola, sugar, tissue, towels]
    terms: [price, display, feature, inventory]
    fixed:
      corr.error: 0.22
      corr.error[bacon,hot_dogs]: 0.3812
      corr.error[cola,non_cola]: 0.4216
      corr.error[detergent,tissue]: 0.3744
      sd.household: 0.45
      corr.household: 0.4
      incidence[bacon].intercept: -0.66
      incidence[bacon].price: -1.2178
      incidence[bacon].display: 0.5153
      incidence[bacon].feature: 0.3067
      incidence[bacon].inventory: -0.0398
      incidence[butter].intercept: -0.5
      incidence[butter].price: -0.8621
      incidence[butter].display: 0.4809
      incidence[butter].feature: 0.7664
      incidence[butter].inventory: -0.0442
      incidence[coffee].intercept: -1.67
      incidence[coffee].price: -0.1302
      incidence[coffee].display: 0.5877
      incidence[coffee].feature: 1.0471
      incidence[coffee].inventory: -0.0268
      incidence[cola].intercept: 0.65
      incidence[cola].price: -2.1378
      incidence[cola].display: 0.7405
      incidence[cola].feature: 0.2136
      incidence[cola].inventory: -0.0043
      incidence[crackers].intercept: -1.49
      incidence[crackers].price: -0.0566
      incidence[crackers].display: 0.8078
      incidence[crackers].feature: 0.5128
      incidence[crackers].inventory: -0.0537
      incidence[detergent].intercept: -0.87
      incidence[detergent].price: -0.9404
      incidence[detergent].display: 0.7598
      incidence[detergent].feature: 0.85
      incidence[detergent].inventory: -0.0118
      incidence[hot_dogs].intercept: -0.6
      incidence[hot_dogs].price: -1.0381
      incidence[hot_dogs].display: 0.6708
      incidence[hot_dogs].feature: 0.5043
      incidence[hot_dogs].inventory: -0.0212
      incidence[ice_cream].intercept: -0.81
      incidence[ice_cream].price: -0.8738
      incidence[ice_cream].display: 1.3978
      incidence[ice_cream].feature: 0.8459
      incidence[ice_cream].inventory: -0.0068
      incidence[non_cola].intercept: -0.99
      incidence[non_cola].price: -0.2906
      incidence[non_cola].display: 0.5337
      incidence[non_cola].feature: 0.4
      incidence[non_cola].inventory: -0.0001
      incidence[sugar].intercept: -1.64
      incidence[sugar].price: -0.297
      incidence[sugar].display: 0.6097
      incidence[sugar].feature: 0.7451
      incidence[sugar].inventory: -0.0282
      incidence[tissue].intercept: -0.47
      incidence[tissue].price: -0.9703
      incidence[tissue].display: 0.7121
      incidence[tissue].feature: 0.8078
      incidence[tissue].inventory: -0.0094
      incidence[towels].intercept: -0.19
      incidence[towels].price: -1.4211
      incidence[towels].display: 0.8045
      incidence[towels].feature: 0.7676
      incidence[towels].inventory: -0.0241
