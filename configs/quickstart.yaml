# Which ketchup do people buy, and when? A year of one grocer's households.
version: 2                  # chooses the defaults
output: ../out/quickstart   # paths are relative to this file

data:
  preset: complete_journey  # for your own tables: purchases: ..., products: ...
  folder: ../data_samples

categories:
  ketchup:
    where: {product_type: CATSUP}
    brands: {top: 3}        # brands are manufacturers here; 69 is the private label
    other_brands: ignore
    reference_size: 24      # prices are for 24 ounces
    max_price: 5
    sample: {min_purchases: 1}

prepare:
  period: week              # prices that nobody paid are predicted from other households

models:
  brand_choice:             # which brand, given a purchase
    type: mnl
    utility: [intercept, price, feature, display, loyalty]
  with_no_purchase:         # whether to buy, too
    type: mnl
    utility: [intercept, price, feature, display, loyalty]
    no_purchase: [purchase_gap]

holdout: {last_weeks: 8}

# Refuse a drop with too few trips, prices far from the usual, or other brands.
thresholds: {min_trips_ratio: 0.7, max_price_ratio: 3, same_brands: true}

simulate:
  margins: {ketchup: 0.6}   # the retailer's, on a reference pack
  pass_through: 0.5         # the supplier pays half of a cut
  grid: {price_cuts: [0.1, 0.25], support: [none, feature], costs: {feature: 2}}
