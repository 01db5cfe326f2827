"""The half on which a finished design is judged. No rule may be fitted to it."""

from field_models.set_aside import inventories, operations

MODELS = [
    inventories.standing_order(),
    operations.inspections(),
    operations.conwip_line(),
    inventories.bakery(),
    inventories.distribution_tree(),
    inventories.repair_shops(),
    operations.battery(),
    operations.nurse_rota(),
]
