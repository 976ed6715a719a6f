"""A reader for each vendor's layout."""

from scanpanel.config.data import Preset
from scanpanel.ingest.presets.canonical import Canonical
from scanpanel.ingest.presets.complete_journey import CompleteJourney
from scanpanel.ingest.presets.dunnhumby import Dunnhumby
from scanpanel.ingest.presets.erim import Erim
from scanpanel.ingest.presets.iri import Iri
from scanpanel.ingest.presets.nielsen import Nielsen

PRESETS: dict[Preset, type[Canonical]] = {
    "canonical": Canonical,
    "complete_journey": CompleteJourney,
    "dunnhumby": Dunnhumby,
    "nielsen": Nielsen,
    "iri": Iri,
    "erim": Erim,
}
