"""The models on which a finished design is judged. No rule may be fitted to them."""

from field_models.set_aside import inventories, operations

MODELS = [
    operations.burn_in(),
    operations.control_chart(),
    inventories.markdowns(),
    operations.hospital_beds(),
    operations.reinsurance(),
    operations.production_plan(),
    inventories.bike_share(),
    inventories.shipments(),
]
