"""One simulated panel, and a writer for each vendor's files."""

from datetime import date
from functools import cache
from itertools import product

import numpy as np
import polars as pl

BRANDS, STORES, WEEKS, HOUSEHOLDS = [11, 22, 33], [7, 8], 16, 60
PRICE_EFFECT = -1.5
col = pl.col


@cache
def panel():
    """Shelves, trips and lines. Weeks count from 0, and days from 0 within the week."""
    rng = np.random.default_rng(0)
    shelves = pl.DataFrame(
        [
            (*keys, int(rng.integers(150, 350)), int(rng.random() < 0.3), int(rng.random() < 0.2))
            for keys in product(STORES, range(WEEKS), BRANDS)
        ],
        ["store", "week", "brand", "cents", "feature", "display"],
        orient="row",
    ).with_columns(upc=7 * 10**11 + 10**10 + col("brand") * 10**5 + 5, price=col("cents") / 100)
    trips = pl.DataFrame(
        [
            (household, week, int(rng.integers(7)), int(rng.choice(STORES)), 2000 + 7 * household)
            for household, week in product(range(101, 101 + HOUSEHOLDS), range(WEEKS))
        ],
        ["household", "week", "day", "store", "basket"],
        orient="row",
    ).with_row_index("trip", 1)
    offers = trips.join(shelves, on=["store", "week"]).sort("trip", "brand")
    utility = 2.5 + PRICE_EFFECT * col("price") + 0.6 * col("feature") + 0.4 * col("display")
    offers = offers.with_columns(utility=utility + rng.gumbel(size=offers.height))
    best = offers.filter(col("utility") == col("utility").max().over("trip"))
    lines = best.filter(best["utility"] > rng.gumbel(size=best.height))
    return shelves, trips, lines.with_columns(units=1 + col("trip") % 2)


def dated(start, day="day"):
    return pl.lit(start) + pl.duration(days=7 * col("week") + (col(day) if day else 0))


def products():
    return panel()[0].select("upc", "brand").unique().sort("upc")


def has_chains(tables):
    """Whether some store of the trips has a chain."""
    if tables.stores is None:
        return False
    return tables.trips["store"].is_in(tables.stores.drop_nulls("chain")["store"].implode()).any()


def save(table, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.write_csv(path, **options)


def write_products(folder):
    table = products().select(product="upc", category=pl.lit("soup"), brand="brand", size=16)
    save(table, folder / "products.csv")


def write_store_weeks(folder, week):
    table = panel()[0].select("store", "price", "feature", "display", week=week, product="upc")
    save(table, folder / "store_weeks.csv")


def canonical(folder):
    _, trips, lines = panel()
    start = date(2024, 1, 1)
    keys = ["household", "trip", "store", dated(start).alias("date")]
    spend = col("cents") * col("units") / 100
    save(lines.select(*keys, "units", product="upc", spend=spend), folder / "purchases.csv")
    save(trips.select(*keys, spend=col("basket") / 100), folder / "trips.csv")
    write_products(folder)
    write_store_weeks(folder, dated(start, None))


def nielsen(folder):
    """Weeks end on Saturday; the second year begins in week 8."""
    shelves, trips, lines = panel()
    start, upc = date(2003, 11, 9), col("upc").cast(pl.String).str.zfill(13)
    for year, within in ((2003, col("week") < 8), (2004, col("week") >= 8)):
        annual = folder / "HMS" / str(year) / "Annual_Files"
        table = trips.filter(within).select(
            trip_code_uc="trip",
            household_code="household",
            purchase_date=dated(start),
            retailer_code=3,
            store_code_uc="store",
            panel_year=year,
            store_zip3=606,
            total_spent=col("basket") / 100,
        )
        save(table, annual / f"trips_{year}.tsv", separator="\t")
        table = lines.filter(within).select(
            trip_code_uc="trip",
            upc=upc,
            upc_ver_uc=1,
            quantity="units",
            total_price_paid=col("cents") * col("units") / 100,
            coupon_value=0.0,
            deal_flag_uc=0,
        )
        save(table, annual / f"purchases_{year}.tsv", separator="\t")
        table = trips.unique("household").select(
            Household_Cd="household", Panel_Year=year, Household_Size=year - 2000, DMA_Cd=602
        )
        save(table, annual / f"panelists_{year}.tsv", separator="\t")
        table = shelves.filter(within).select(
            *("feature", "display"),
            store_code_uc="store",
            upc=upc,
            week_end=(dated(start, None) + pl.duration(days=6)).dt.strftime("%Y%m%d"),
            units=9,
            prmult=2,
            price=2 * col("price"),
        )
        save(table, folder / "RMS" / str(year) / f"1290_{year}.tsv", separator="\t")
    text = products().select(
        upc=upc,
        upc_ver_uc=1,
        upc_descr=pl.lit('"CRÈME 12" CAN'),
        product_module_code=1290,
        product_module_descr=pl.lit("SOUP"),
        brand_descr="brand",
        multi=2,
        size1_amount=8,
        size1_units=pl.lit("OZ"),
    )
    text = text.write_csv(separator="\t", quote_style="never")
    (folder / "HMS" / "products.tsv").write_bytes(text.encode("latin-1"))


def iri(folder):
    """The years differ in their separators, and the drug stores' panel file is empty."""
    shelves, trips, lines = panel()
    keys = {"PANID": "household", "WEEK": col("week") + 1114, "MINUTE": col("day") * 1440 + 600}
    parts = {"SY": 7, "GE": 1, "VEND": "brand", "ITEM": 5}
    for year, (within, separator) in enumerate([(col("week") < 8, " "), (col("week") >= 8, ",")]):
        home, weeks = folder / f"Year{year + 1}", f"{1114 + 8 * year}_{1121 + 8 * year}"
        table = lines.filter(within).select(
            **keys,
            UNITS="units",
            OUTLET=pl.lit("GR"),
            DOLLARS=col("cents") * col("units") / 100,
            IRI_KEY="store",
            COLUPC="upc",
        )
        save(table, home / f"soup_PANEL_GR_{weeks}.dat", separator=separator)
        (home / f"soup_PANEL_DR_{weeks}.dat").write_text("")
        table = shelves.filter(within).select(
            IRI_KEY="store",
            WEEK=keys["WEEK"],
            **parts,
            UNITS=4,
            DOLLARS=4 * col("price"),
            F=col("feature").replace_strict({0: "NONE", 1: "A+"}),
            D=2 * col("display"),
            PR=0,
        )
        padded = " " + table.write_csv(separator="\t").replace("\t", "   ").replace("\n", "\r\n ")
        (home / f"soup_groc_{weeks}").write_bytes(padded.encode())
    table = trips.select(**keys, IRI_Key="store", CENTS998=None, CENTS999="basket")
    save(table, folder / "trips1 jul08.csv")
    table = products().select(L2=pl.lit("SOUP"), L5="brand", **parts, VOL_EQ=16)
    table.write_excel(folder / "prod_soup.xlsx")


def dunnhumby(folder):
    """Day 1 is a Wednesday. Something else is in every basket, since there is no trips file."""
    shelves, trips, lines = panel()
    others = trips.with_columns(upc=1, units=1, cents="basket")
    both = pl.concat([lines, others], how="diagonal_relaxed")
    table = both.select(
        household_key="household",
        BASKET_ID="trip",
        DAY=7 * col("week") + col("day") + 6,
        PRODUCT_ID="upc",
        QUANTITY="units",
        SALES_VALUE=(col("cents") * col("units") - 25) / 100,
        STORE_ID="store",
        RETAIL_DISC=0,
        TRANS_TIME=pl.lit("0931"),
        WEEK_NO=col("week") + 2,
        COUPON_DISC=0,
        COUPON_MATCH_DISC=-0.25,
    )
    save(table, folder / "transaction_data.csv")
    rows = "".join(f"{upc},{brand},National,SOUP,1 LB\n" for upc, brand in products().rows())
    header = "PRODUCT_ID,MANUFACTURER,BRAND,COMMODITY_DESC,CURR_SIZE_OF_PRODUCT\n"
    (folder / "product.csv").write_text(header + rows + "1,2,Private,OTHER, \n")
    table = shelves.filter(col("feature") + col("display") > 0).select(
        PRODUCT_ID="upc",
        STORE_ID="store",
        WEEK_NO=col("week") + 2,
        display=col("display").replace_strict({0: "A", 1: "3"}),
        mailer=col("feature").replace_strict({0: "0", 1: "D"}),
    )
    save(table, folder / "causal_data.csv")


def erim(folder):
    _, trips, lines = panel()

    def week(row):
        return 198547 + row["week"] + 48 * (row["week"] > 5)

    (folder / "soup_purchases.dat").write_text(
        "".join(
            f" 1 1{week(r)}{r['day'] + 1}1{r['household']:8}{r['upc']:013}{r['store']:4}1"
            f"{100 * r['units']:5}{r['cents'] * r['units']:7}{16000:7}  0  0    0  0    0"
            f"{1000:11}   1{'N' * 10}   \n"
            for r in lines.iter_rows(named=True)
        )
    )
    (folder / "trips.dat").write_text(
        "".join(
            f" 1{r['store']:4}1{r['household']:8}{week(r)}{r['basket']:7}\n"
            for r in trips.iter_rows(named=True)
        )
    )
    write_products(folder)
    write_store_weeks(folder, 198547 + col("week") + 48 * (col("week") > 5))


WRITERS = {writer.__name__: writer for writer in (canonical, nielsen, iri, dunnhumby, erim)}
