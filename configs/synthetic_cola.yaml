# For `scanpanel synth`: a cola market of the size of Chib, Seetharaman and Strijnev's (2004), whose
# households follow their Tables 2 to 4. The paper prints too little of D to use.
version: 1
output: ../out/synthetic_cola
categories: {cola: {}}
prepare: {initial_weeks: 13, inventory: {window: initial}}
synth:
  households: 312
  weeks: 78
  prices: {Private: 0.56, Pepsi: 0.77, Coke: 0.84, RC: 0.8}
  deal_rate: 0.4
  display_rate: 0.15
  feature_rate: 0.15
  purchase_rate: 0.22

models:
  probit:
    type: incidence_brand_probit
    incidence: [intercept, price, display, feature, inventory]
    utility: [intercept, price, display, feature]
    base: Private
    fixed:
      incidence.intercept: 1.4
      incidence.inventory: -0.04
      incidence.price[Private]: 0.18
      incidence.price[Pepsi]: -2.48
      incidence.price[Coke]: -0.74
      incidence.price[RC]: -0.72
      incidence.display[Private]: 0.15
      incidence.display[Pepsi]: 0.44
      incidence.display[Coke]: 0.42
      incidence.display[RC]: 0.33
      incidence.feature[Private]: 0.21
      incidence.feature[Pepsi]: 0.23
      incidence.feature[Coke]: 0.16
      incidence.feature[RC]: 0.06
      utility.intercept[Pepsi]: 1.5
      utility.intercept[Coke]: 0.94
      utility.intercept[RC]: 0.73
      error.covariance[Pepsi]: 0.22
      error.covariance[Coke]: 0.42
      error.covariance[RC]: 0.29
      error.variance[Pepsi]: 0.21
      error.variance[Coke]: 0.29
      error.variance[RC]: 0.14
      utility.price: -2.85
      utility.display: 0.58
      utility.feature: 0.19
      sd.incidence.intercept: 0.6
      sd.incidence.price: 0.5
      sd.incidence.display: 0.3
      sd.incidence.feature: 0.3
      sd.incidence.inventory: 0.2
      sd.utility.intercept: 0.8
      sd.utility.price: 0.8
      sd.utility.display: 0.3
      sd.utility.feature: 0.3
      corr: 0
      corr.utility.intercept: 0.5
