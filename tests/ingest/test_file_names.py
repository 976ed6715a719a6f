from pathlib import Path

import pytest

from scanpanel.ingest.table_files import likely_table


@pytest.mark.parametrize(
    ("name", "preset", "table"),
    [
        ("purchases_2021.csv", "canonical", "purchases"),
        ("2021/purchase.tsv", "nielsen", "purchases"),
        ("Trips (1).xlsx", "canonical", "trips"),
        ("purchases.csv.zip", "canonical", "purchases"),
        ("transactions_new.parquet", "complete_journey", "purchases"),
        ("StoreWeeks2024.csv", "canonical", "store_weeks"),
        ("store_weeks copy.csv", "canonical", "store_weeks"),
        ("stores_old.dta", "canonical", "stores"),
        ("hh_demographic (2).csv", "dunnhumby", "households"),
        ("1290_2012.tsv.zip", "nielsen", "store_weeks"),
        ("beer_PANEL_GR_1114_1165.dat.zip", "iri", "purchases"),
        ("beer_groc_1114_1165", "iri", "store_weeks"),
        ("ketchup_f2.dat.zip", "erim", "trips"),
        ("2022_File_Select_Supercategory_MovementData/SOUP.tgz", "nielsen", "store_weeks"),
        ("prod_beer_sz.xls", "iri", None),
        ("beer_prod_attr", "iri", None),
        ("producthierarchy.tsv", "nielsen", None),
        ("products_extra_2010.tsv", "nielsen", None),
        ("coupon_redemptions.parquet", "complete_journey", None),
        ("purchases.pdf", "canonical", None),
        ("clean_purchases.py", "canonical", None),
        ("purchases_codebook.xlsx", "canonical", None),
        ("restored.csv", "canonical", None),
        ("weather.csv", "canonical", None),
    ],
)
def test_a_files_name_suggests_its_table(name, preset, table):
    assert likely_table(Path(name), preset) == table
