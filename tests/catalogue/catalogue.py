"""Every model by name. To add one, write a public function in the file for its field."""

import inspect

from tests.catalogue import (
    control,
    finance,
    geometric_programs,
    geometry,
    networks,
    quasiconvex,
    signal_processing,
    statistics,
)

#: Each file of models, with the keywords that any solver needs for them.
FIELDS = {
    control: {},
    finance: {},
    geometric_programs: {"gp": True},
    geometry: {},
    networks: {},
    quasiconvex: {"qcp": True},
    signal_processing: {},
    statistics: {},
}

#: "field.model" -> (function that returns a fresh problem, keywords)
MODELS = {
    f"{field.__name__.rpartition('.')[2]}.{name}": (build, keywords)
    for field, keywords in FIELDS.items()
    for name, build in inspect.getmembers(field, inspect.isfunction)
    if build.__module__ == field.__name__ and not name.startswith("_")
}
