"""The models on which a finished design is judged. No rule may be fitted to them."""

from field_models.set_aside import inventories, operations

MODELS = [
    operations.filling_line(),
    inventories.reorder_point(),
    operations.power_plants(),
    inventories.fare_classes(),
    operations.appointments(),
    inventories.joint_orders(),
    operations.project_crashing(),
    inventories.repair_kit(),
]
