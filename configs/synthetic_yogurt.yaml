# For `scanpanel synth`: a yogurt market of the size of van Oest, Paap and Franses's (2002). The
# consumption parameters and the carry-over are their Table 1; the rest suit prices near 1.
version: 1
output: ../out/synthetic_yogurt
categories: {yogurt: {}}
prepare: {initial_weeks: 46, inventory: {window: initial}}
synth: {households: 147, weeks: 92, trips_per_week: 1.11, purchase_rate: 0.5, feature_rate: 0.1}

models:
  van_oest:
    type: van_oest
    utility: [intercept, loyalty, promotion, consumption_rate, bought_last]
    fixed:
      utility.intercept[Dannon]: -4.6
      utility.intercept[Nordica]: -4.55
      utility.intercept[QC]: -6.0
      utility.intercept[WBB]: -4.8
      utility.intercept[WeightWatchers]: -5.4
      utility.intercept[Yoplait]: -4.1
      utility.loyalty: 3.11
      utility.promotion: 0.553
      utility.consumption_rate: 1.52
      utility.bought_last: 1.027
      loyalty.carryover: 0.73
      consumption.discount_rate: 0.023
      consumption.curvature: 0.135
      consumption.horizon: 0.123
